//! Phrases that the library, the command and the bindings share.

use fleetkey_core::trust::Name;

/// A list names this many, and counts the rest.
pub(crate) const NAMED: usize = 10;

/// "1 class", "2 classes", "10,000 devices".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    let plural = match number {
        1 => "",
        _ if noun.ends_with('s') || noun.ends_with("ch") => "es",
        _ => "s",
    };
    let mut digits = number.to_string();
    (1..digits.len()).rev().skip(2).step_by(3).for_each(|place| digits.insert(place, ','));
    format!("{digits} {noun}{plural}")
}

/// "a, b, c", or of a long list the first ten "and 90 more".
pub fn names(all: &[Name]) -> String {
    let shown: Vec<_> = all.iter().take(NAMED).map(Name::as_str).collect();
    match all.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Why a query is asked a second time.
pub fn enlarged(answer_size: u32) -> String {
    format!(
        "Some answers did not fit, which would bias the result, so it is asked again with --answer-size {answer_size}."
    )
}

#[cfg(test)]
mod tests {
    use super::count;

    #[test]
    fn thousands_are_set_apart() {
        let counts = [1, 999, 1000, 123_456, 1_234_567].map(|number| count(number, "class"));
        assert_eq!(
            counts,
            ["1 class", "999 classes", "1,000 classes", "123,456 classes", "1,234,567 classes"]
        );
    }
}
