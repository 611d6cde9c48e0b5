//! Turns a description in the XDR language (RFC 4506, section 6) into Rust, for build scripts.
//!
//! The output needs the crates `bytes` and `xdr-codec`. This crate knows no protocol.
//!
//! | XDR | Rust |
//! |---|---|
//! | type `open_args`, label `BAD_STATEID` | `OpenArgs`, `BadStateid`; labels belong to their enum |
//! | `const`, `typedef` | `const` of `u32`; `type`, whose bound is checked wherever it is used |
//! | `opaque x<>`, `opaque x[N]`, `string x<>` | `Bytes`, `[u8; N]`, `String` |
//! | `T x<>`, `T *x` | `Vec<T>`, `Option<T>` |
//! | a struct that ends in a pointer to itself | loses that field; a pointer to it is `Vec<T>` |
//! | `union` | an enum with a variant for each label, and `Other` for the default arm |
//!
//! A name is defined before it is used, which rules out recursion and so bounds a decoder's stack.
//! A union switches on an enum. Floats, anonymous types, negative constants and fixed arrays of
//! anything but `opaque` are refused.

mod emit;
mod lexer;
mod model;
mod names;
mod parser;

/// What is wrong with a description, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct Error {
    pub line: usize,
    pub message: String,
}

/// The Rust items for `description`, to be `include!`d in a module.
pub fn generate(description: &str) -> Result<String, Error> {
    let tokens = lexer::tokenize(description)?;
    let definitions = parser::parse(&tokens)?;
    Ok(definitions.iter().map(emit::definition).collect())
}
