//! Rust's spelling of XDR's names.

/// The variant that stands for a union's default arm.
pub(crate) const DEFAULT_VARIANT: &str = "Other";

const KEYWORDS: &str = "abstract as async await become box break const continue do dyn else enum \
    extern false final fn for gen if impl in let loop macro match mod move mut override priv pub \
    ref return static struct trait true try type typeof unsafe unsized use virtual where while yield";

pub(crate) fn camel_case(name: &str) -> String {
    let capitalize = |word: &str| word[..1].to_uppercase() + &word[1..].to_lowercase();
    name.split('_').filter(|word| !word.is_empty()).map(capitalize).collect()
}

pub(crate) fn field(name: &str) -> String {
    let reserved = KEYWORDS.split(' ').any(|keyword| keyword == name);
    if reserved { format!("r#{name}") } else { name.to_owned() }
}
