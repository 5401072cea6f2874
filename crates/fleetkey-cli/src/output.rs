//! Standard output for results, standard error for notes and progress.

use std::borrow::Cow;
use std::io;

pub use fleetkey::words::{count, names};
use fleetkey::{Kind, Mode, Time};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

/// Writes a line of the result. Unlike `println!`, it does not panic on a closed pipe.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($argument)*)
    }};
}

/// Writes a line for the user. Anything that a terminal would obey is escaped.
macro_rules! note {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), "{}", $crate::output::printable(&format!($($argument)*)));
    }};
}

pub(crate) use {note, say};

pub fn say_json(value: &Value) -> io::Result<()> {
    // JSON escapes only the controls below U+0020, and the others can appear only inside strings.
    let escape = |c: char| {
        if c > '~' && is_obeyed(c) { format!("\\u{:04x}", c as u32) } else { c.to_string() }
    };
    say!("{}", format!("{value:#}").chars().map(escape).collect::<String>())
}

pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_obeyed) {
        return text.into();
    }
    text.chars()
        .map(|c| if is_obeyed(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// Control characters, and those that reorder the text around them.
fn is_obeyed(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A progress bar that shows only at a terminal, and leaves nothing behind.
pub fn progress(template: &str, length: Option<u64>) -> ProgressBar {
    let bar = length
        .map_or_else(ProgressBar::new_spinner, ProgressBar::new)
        .with_finish(ProgressFinish::AndClear);
    bar.with_style(
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
    )
}

/// A spinner for work of unknown length.
pub fn working(message: &'static str) -> ProgressBar {
    let spinner = progress("{spinner} {msg} ({elapsed})", None).with_message(message);
    spinner.enable_steady_tick(std::time::Duration::from_millis(200));
    spinner
}

pub fn time_json(time: Time) -> Value {
    if time == Time::NEVER { Value::Null } else { time.to_string().into() }
}

pub fn kind_word(kind: Kind) -> &'static str {
    match kind {
        Kind::Querier => "querier",
        Kind::Device => "device",
    }
}

pub fn mode_word(mode: Mode) -> &'static str {
    match mode {
        Mode::Adaptive => "adaptive",
        Mode::Wrapped => "wrapped",
        Mode::Confirmed => "confirmed",
        _ => "unknown",
    }
}
