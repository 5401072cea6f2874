//! Writes a query's own time in place of every reading of the clock, so that all devices agree on it.
//! Since the text changes before it is signed, a device of any version can answer.

use std::ops::Range;

use crate::Error;
use crate::expr::Name;
use crate::functions::DATES;
use crate::tokens::{Kind, Token};

/// An open parenthesis.
struct Frame {
    /// The word before it.
    function: Name,
    /// How many commas it has had.
    argument: usize,
}

/// The changes that fix the time of a query at `now`, in seconds since 1970. Any other dependence on a
/// device's clock or time zone is refused.
pub(crate) fn edits(
    tokens: &[Token<'_>],
    now: Option<i64>,
) -> Result<Vec<(Range<usize>, String)>, Error> {
    use Kind::*;
    const FULL: &str = "'%Y-%m-%d %H:%M:%S'";
    let time = |what: &str, format: &str| {
        let now = now.and_then(|now| jiff::Timestamp::from_second(now).ok());
        now.map(|now| now.strftime(format).to_string()).ok_or_else(|| refusal(what))
    };
    let (mut edits, mut frames) = (Vec::new(), Vec::<Frame>::new());
    for (index, token) in tokens.iter().enumerate() {
        let (before, after) = (tokens.get(index.wrapping_sub(1)), tokens.get(index + 1));
        let follows = |kinds: &[Kind]| before.is_some_and(|token| kinds.contains(&token.kind));
        match token.kind {
            TK_LP => {
                let function = before.map_or(Name(String::new()), Token::name);
                frames.push(Frame { function, argument: 0 });
            }
            TK_COMMA => frames.last_mut().into_iter().for_each(|frame| frame.argument += 1),
            TK_RP if let Some(frame) = frames.pop() => {
                let given = frame.argument + usize::from(!follows(&[TK_LP]));
                if frame.place_of_time() == Some(given) {
                    let now = time(&format!("{}() without a time", frame.function.0), FULL)?;
                    let comma = if given > 0 { ", " } else { "" };
                    edits.push((token.span.start..token.span.start, format!("{comma}{now}")));
                }
            }
            TK_CTIME_KW if !follows(&[TK_DOT, TK_AS]) => {
                let format = match &*token.text.to_ascii_uppercase() {
                    "CURRENT_DATE" => "'%Y-%m-%d'",
                    "CURRENT_TIME" => "'%H:%M:%S'",
                    _ => FULL,
                };
                edits.push((token.span.clone(), time(token.text, format)?));
            }
            TK_STRING if let Some(frame) = frames.iter().rfind(|frame| frame.minds(token)) => {
                let what = format!("{} in {}()", token.text, frame.function.0);
                let is_whole = follows(&[TK_LP, TK_COMMA])
                    && after.is_some_and(|token| matches!(token.kind, TK_RP | TK_COMMA));
                let taker = frames.iter().rfind(|frame| !frame.passes_on());
                if !(token.name().is("now") && is_whole && taker.is_some_and(Frame::is_at_time)) {
                    return Err(refusal(&what));
                }
                edits.push((token.span.clone(), time(&what, FULL)?));
            }
            _ => {}
        }
    }
    Ok(edits)
}

impl Frame {
    /// Which argument is the time, if this is a function of dates.
    fn place_of_time(&self) -> Option<usize> {
        let is_date = DATES.split(' ').any(|name| self.function.is(name));
        is_date.then(|| self.function.is("strftime").into())
    }

    fn is_at_time(&self) -> bool {
        self.place_of_time() == Some(self.argument) || self.function.is("timediff")
    }

    fn passes_on(&self) -> bool {
        self.function.is("coalesce") || self.function.is("ifnull")
    }

    /// Whether `literal`, somewhere in the current argument, may make this call read a device's clock.
    fn minds(&self, literal: &Token<'_>) -> bool {
        let is_among = |words: &[&str]| words.iter().any(|word| literal.name().is(word));
        // 'subsec' is a harmless modifier, but in place of the time it means "now".
        self.place_of_time().is_some_and(|place| {
            self.argument >= place && is_among(&["now", "localtime", "utc"])
                || self.argument == place && is_among(&["subsec", "subsecond"])
        })
    }
}

fn refusal(what: &str) -> Error {
    Error::unsupported(
        what,
        "it depends on each device's clock or time zone, so write the date or the offset itself; \
         in a submitted query, a plain 'now' is the time of submission",
    )
}
