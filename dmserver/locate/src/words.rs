//! Splits a line into words, with quotes for those that hold spaces.
//!
//! A backslash is an ordinary character, because distinguished names have their own use for it.

use std::borrow::Cow;
use std::iter::Peekable;
use std::str::Chars;

/// The words of a line, up to one that begins with `#`.
pub(crate) fn split(line: &str) -> impl Iterator<Item = Result<String, &'static str>> {
    let mut rest = line.chars().peekable();
    std::iter::from_fn(move || {
        while rest.next_if(|c| c.is_whitespace()).is_some() {}
        (*rest.peek()? != '#').then(|| word(&mut rest))
    })
}

fn word(rest: &mut Peekable<Chars>) -> Result<String, &'static str> {
    let mut word = String::new();
    while let Some(c) = rest.next_if(|c| !c.is_whitespace()) {
        // Inside a word, a single quote is an apostrophe.
        if c == '"' || (c == '\'' && word.is_empty()) {
            quoted(rest, c, &mut word)?;
        } else {
            word.push(c);
        }
    }
    Ok(word)
}

fn quoted(rest: &mut Peekable<Chars>, mark: char, word: &mut String) -> Result<(), &'static str> {
    loop {
        let c = rest.next().ok_or("a quotation mark is not closed")?;
        if c == mark && rest.next_if_eq(&mark).is_none() {
            return Ok(());
        }
        word.push(c);
    }
}

/// What [`split`] reads as the one word `text`.
pub(crate) fn quote(text: &str) -> Cow<'_, str> {
    let is_special = |c: char| c.is_whitespace() || c == '"';
    if text.is_empty() || text.starts_with(['#', '\'']) || text.contains(is_special) {
        return format!("\"{}\"", text.replace('"', "\"\"")).into();
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn quotes_keep_spaces_and_comments_end_the_line() {
        let words: Result<Vec<_>, _> = split("a\t h:\"/b c\" 'd e' o'f\\,g#h # i\"").collect();
        assert_eq!(words.unwrap(), ["a", "h:/b c", "d e", "o'f\\,g#h"]);
        assert!(split("\"a").next().unwrap().is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_quoted_text_is_one_word(text in "[a \t\"'#\\\\é]{0,8}") {
            prop_assert_eq!(Vec::from_iter(split(&quote(&text))), [Ok(text.clone())]);
        }
    }
}
