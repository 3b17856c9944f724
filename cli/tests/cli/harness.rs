//! Starts `niobus` processes, waits on their output with a deadline, and kills them on drop.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub(crate) use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_niobus");
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);

/// The binary with these arguments, and none of the caller's settings.
pub(crate) fn niobus(args: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(args).env_remove("NIOBUS_SERVER").env_remove("NIOBUS_LOG");
    command.env_remove("NIOBUS_PASSWORD").env_remove("NIOBUS_CLUSTER_SECRET");
    // Unless the broker's port is a free one, the console's would be the well-known one.
    if args.first() == Some(&"serve") && !args.contains(&"127.0.0.1:0") && !args.contains(&"--http")
    {
        command.args(["--http", "off"]);
    }
    command
}

pub(crate) fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

pub(crate) fn wait_until(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > DEADLINE {
            return false;
        }
        thread::sleep(Duration::from_millis(5));
    }
    true
}

/// A broker on a free port.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) address: String,
}

impl Server {
    pub(crate) fn start() -> Server {
        Server::from(niobus(&["serve", "--listen", "127.0.0.1:0"]))
    }

    pub(crate) fn on(data: &Path) -> Server {
        Server::from(niobus(&["serve", "--listen", "127.0.0.1:0", "--data-dir", text(data)]))
    }

    pub(crate) fn from(command: Command) -> Server {
        let process = Process::spawn(command);
        let stdout = process.wait_for_stdout("\n");
        let address = stdout.lines().next().and_then(|line| line.strip_prefix("listening on "));
        Server { address: address.expect(&stdout).to_owned(), process }
    }

    /// A client command that is pointed at this broker.
    pub(crate) fn client(&self, args: &[&str]) -> Command {
        let mut command = niobus(args);
        command.env("NIOBUS_SERVER", &self.address);
        command
    }

    /// Runs a client command to its end.
    pub(crate) fn run(&self, args: &[&str], input: impl AsRef<[u8]>) -> Ended {
        Process::spawn(self.client(args)).feed(input).wait()
    }

    /// Runs a client command with `--json`, and returns each line of its output.
    #[track_caller]
    pub(crate) fn json(&self, args: &[&str]) -> Vec<Value> {
        let output = self.run(&[args, &["--json"]].concat(), "").text();
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Creates a durable, and leaves it with no member.
    pub(crate) fn create_durable(&self, name: &str, pattern: &str) {
        self.run(&["sub", pattern, "--durable", name, "--idle", "1ms"], "").ok();
    }

    /// What `admin durables` says of the first.
    #[track_caller]
    pub(crate) fn durable(&self) -> Value {
        self.json(&["admin", "durables"])[0][0].take()
    }

    /// Starts `sub` or `reply`, and waits until it has subscribed.
    pub(crate) fn listen(&self, args: &[&str]) -> Process {
        let process = Process::spawn(self.client(args));
        process.wait_for_stderr("subscribed\n");
        process
    }

    /// Like `listen`, and leaves reading standard output to the caller.
    pub(crate) fn listen_piped(&self, args: &[&str]) -> (Process, ChildStdout) {
        let (process, stdout) = Process::spawn_piped(self.client(args));
        process.wait_for_stderr("subscribed\n");
        (process, stdout)
    }
}

pub(crate) struct Process {
    child: Child,
    stdin: Option<ChildStdin>,
    stdout: Capture,
    stderr: Capture,
    /// Its working directory, where a broker keeps its data by default.
    pub(crate) directory: TempDir,
}

impl Process {
    pub(crate) fn spawn(command: Command) -> Process {
        Process::spawn_reading(command, Stdio::piped())
    }

    /// Like `spawn`, with a terminal or a file for standard input.
    pub(crate) fn spawn_reading(command: Command, input: impl Into<Stdio>) -> Process {
        let (mut process, stdout) = Process::spawn_with(command, input.into());
        process.stdout = Capture::of(stdout);
        process
    }

    fn spawn_piped(command: Command) -> (Process, ChildStdout) {
        Process::spawn_with(command, Stdio::piped())
    }

    fn spawn_with(mut command: Command, input: Stdio) -> (Process, ChildStdout) {
        command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped());
        let directory = tempfile::tempdir().unwrap();
        let mut child = command.current_dir(&directory).spawn().unwrap();
        let (stdin, stdout) = (child.stdin.take(), child.stdout.take().unwrap());
        let stderr = Capture::of(child.stderr.take().unwrap());
        (Process { child, stdin, stdout: Capture::default(), stderr, directory }, stdout)
    }

    /// Writes a little input, and leaves standard input open.
    pub(crate) fn write(&mut self, input: &str) {
        self.stdin.as_mut().unwrap().write_all(input.as_bytes()).unwrap();
    }

    /// Writes the rest of the input in the background, for as long as the process reads it.
    pub(crate) fn feed(mut self, input: impl AsRef<[u8]>) -> Process {
        let (mut stdin, input) = (self.stdin.take().unwrap(), input.as_ref().to_vec());
        thread::spawn(move || stdin.write_all(&input));
        self
    }

    #[track_caller]
    pub(crate) fn wait_for_stdout(&self, text: &str) -> String {
        let found = wait_until(|| self.stdout.text().contains(text));
        assert!(found, "no {text:?} on standard output; standard error: {}", self.stderr.text());
        self.stdout.text()
    }

    #[track_caller]
    pub(crate) fn wait_for_stderr(&self, text: &str) {
        let found = wait_until(|| self.stderr.text().contains(text));
        assert!(found, "no {text:?} in: {}", self.stderr.text());
    }

    pub(crate) fn id(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Standard error so far.
    pub(crate) fn log(&self) -> String {
        self.stderr.text()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.id(), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn stop(self, signal: Signal) -> Ended {
        self.signal(signal);
        self.wait()
    }

    /// Waits for the process to exit, and for everything that shares its pipes.
    #[track_caller]
    pub(crate) fn wait(mut self) -> Ended {
        let ended = wait_until(|| {
            self.child.try_wait().unwrap().is_some()
                && self.stdout.is_ended()
                && self.stderr.is_ended()
        });
        assert!(ended, "still running: {}", self.stderr.text());
        let status = self.child.wait().unwrap().code();
        Ended { status, stdout: self.stdout.bytes(), stderr: self.stderr.text() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

pub(crate) struct Ended {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Ended {
    /// Asserts success, and returns standard output.
    #[track_caller]
    pub(crate) fn ok(self) -> Vec<u8> {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub(crate) fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    /// Asserts the exit status, and that standard error has each of `words`.
    #[track_caller]
    pub(crate) fn fails(&self, status: i32, words: &[&str]) {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in: {}", self.stderr);
        }
    }
}

#[derive(Default)]
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn of(mut pipe: impl Read + Send + 'static) -> Capture {
        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let shared = Arc::clone(&bytes);
        let reader = thread::spawn(move || {
            let mut chunk = vec![0; 64 * 1024];
            while let length @ 1.. = pipe.read(&mut chunk).unwrap() {
                shared.lock().unwrap().extend_from_slice(&chunk[..length]);
            }
        });
        Capture { bytes, reader: Some(reader) }
    }

    fn is_ended(&self) -> bool {
        self.reader.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn bytes(&self) -> Vec<u8> {
        self.bytes.lock().unwrap().clone()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }
}

/// Distinct JSON lines of a little over 1,000 bytes.
pub(crate) fn kilobyte_lines(count: usize) -> String {
    let padding = "x".repeat(1000);
    (0..count).map(|n| format!("{{\"n\":{n},\"more\":[\"{padding}\"]}}\n")).collect()
}
