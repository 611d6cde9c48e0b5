//! Splits a description into words and punctuation.

use crate::Error;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub(crate) text: &'a str,
    pub(crate) line: usize,
}

pub(crate) fn tokenize(description: &str) -> Result<Vec<Token<'_>>, Error> {
    let mut tokens = Vec::new();
    let (mut rest, mut line) = (description, 1);
    while let Some(first) = rest.chars().next() {
        let length = piece_bytes(first, rest).map_err(|message| Error { line, message })?;
        let (text, after) = rest.split_at(length);
        if !first.is_whitespace() && first != '/' {
            tokens.push(Token { text, line });
        }
        line += text.matches('\n').count();
        rest = after;
    }
    Ok(tokens)
}

/// The size of the word, mark, space or comment with which `rest` begins.
fn piece_bytes(first: char, rest: &str) -> Result<usize, String> {
    let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    if let Some(comment) = rest.strip_prefix("/*") {
        let inside = comment.find("*/").ok_or("this comment never ends")?;
        Ok(inside + "/**/".len())
    } else if in_word(first) {
        Ok(rest.find(|c| !in_word(c)).unwrap_or(rest.len()))
    } else if first.is_whitespace() || "{}[]<>()*=,;:".contains(first) {
        Ok(first.len_utf8())
    } else {
        Err(format!("unexpected character `{first}`"))
    }
}
