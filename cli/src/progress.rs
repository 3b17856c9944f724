//! The progress of a long input, shown only when standard error is a terminal.

use std::fmt::{self, Display};
use std::io::{self, IsTerminal};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use crate::input::Input;
use crate::output::note;

/// An input that is done sooner shows nothing.
const QUIET_TIME: Duration = Duration::from_millis(500);

pub(crate) struct Progress {
    bar: ProgressBar,
    wanted: bool,
}

impl Progress {
    pub(crate) fn hidden() -> Progress {
        Progress { bar: ProgressBar::hidden(), wanted: false }
    }

    pub(crate) fn of(input: &Input) -> Progress {
        let template = match input.total_bytes {
            Some(_) => "{bar:20} {percent}% of {total_bytes}, {eta} left, {wide_msg}",
            None => "{spinner} {bytes}, {bytes_per_sec}, {wide_msg}",
        };
        let bar = ProgressBar::with_draw_target(input.total_bytes, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::with_template(template).expect("the templates are fixed"))
            .with_finish(ProgressFinish::AndClear);
        // A bar would draw over what the user types.
        Progress { bar, wanted: io::stderr().is_terminal() && !input.is_terminal }
    }

    pub(crate) fn add_bytes(&self, bytes: usize) {
        self.bar.inc(bytes as u64);
    }

    pub(crate) fn show(&self, sent: u64) {
        self.draw(format_args!("{}", Messages(sent)));
    }

    pub(crate) fn show_waiting(&self, sent: u64) {
        self.draw(format_args!("{}, waiting", Messages(sent)));
    }

    /// Writes a line above the bar.
    pub(crate) fn note(&self, text: impl Display) {
        self.bar.suspend(|| note(text));
    }

    pub(crate) fn finish(&self, confirmed: u64) {
        self.bar.finish_and_clear();
        if !self.bar.is_hidden() {
            note(format_args!("published {} in {:.1?}", Messages(confirmed), self.bar.elapsed()));
        }
    }

    fn draw(&self, text: fmt::Arguments<'_>) {
        if self.wanted && self.bar.elapsed() >= QUIET_TIME {
            if self.bar.is_hidden() {
                self.bar.set_draw_target(ProgressDrawTarget::stderr());
            }
            self.bar.set_message(text.to_string());
            self.bar.tick();
        }
    }
}

/// A count with its noun: `1 message`, `2,000 messages`.
pub(crate) struct Messages(pub(crate) u64);

impl Display for Messages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} message{}", HumanCount(self.0), if self.0 == 1 { "" } else { "s" })
    }
}
