//! A process for one test, and what the system says about it.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::process::Command;
use std::sync::Mutex;
use std::{env, thread};

const CHILD_MARK: &str = "NIOBUS_TEST_ALONE";

static WARNINGS: Recorder = Recorder(Mutex::new(Vec::new()));

/// Starts this binary again for the calling test only, and runs `test` there.
pub(crate) fn alone(descriptors_max: Option<usize>, test: impl FnOnce()) {
    if env::var_os(CHILD_MARK).is_some() {
        log::set_logger(&WARNINGS).unwrap();
        log::set_max_level(log::LevelFilter::Warn);
        return test();
    }
    let limit = descriptors_max.map_or(String::new(), |count| format!("ulimit -Sn {count} && "));
    let output = Command::new("sh")
        .args(["-c", &format!("{limit}exec \"$0\" --exact \"$1\"")])
        .arg(env::current_exe().unwrap())
        .arg(thread::current().name().unwrap())
        .env(CHILD_MARK, "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

/// The warnings and errors logged so far.
pub(crate) fn warnings() -> Vec<String> {
    WARNINGS.0.lock().unwrap().clone()
}

pub(crate) fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

pub(crate) fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

pub(crate) fn resident_bytes() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * 1024
}

/// Holds its file open, so that it can be read when no descriptor is left.
pub(crate) struct ProcessorTime(File);

impl ProcessorTime {
    pub(crate) fn open() -> ProcessorTime {
        ProcessorTime(File::open("/proc/self/stat").unwrap())
    }

    /// User and system time, in hundredths of a second.
    pub(crate) fn ticks(&mut self) -> u64 {
        self.0.rewind().unwrap();
        let stat = io::read_to_string(&self.0).unwrap();
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        fields.skip(11).take(2).map(|field| field.parse::<u64>().unwrap()).sum()
    }
}

struct Recorder(Mutex<Vec<String>>);

impl log::Log for Recorder {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0.lock().unwrap().push(record.args().to_string());
    }

    fn flush(&self) {}
}
