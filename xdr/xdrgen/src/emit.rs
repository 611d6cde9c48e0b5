//! Writes the Rust for one definition.

use crate::model::{Definition, Enum, Payload, Struct, Type, Union};
use crate::names::DEFAULT_VARIANT;

/// Spelled in full, since a description may define a `Result` or an `Error` of its own.
const RESULT: &str = "::core::result::Result";
const ERROR: &str = "::xdr_codec::Error";

pub(crate) fn definition(definition: &Definition) -> String {
    match definition {
        Definition::Const { name, value } => format!("pub const {name}: u32 = {value};\n\n"),
        Definition::Alias { name, target } => format!("pub type {name} = {};\n\n", rust(target)),
        Definition::Enum(item) => enumeration(item) + &enum_conversions(item),
        Definition::Struct(item) => structure(item),
        Definition::Union(item) => union(item) + &union_codec(item) + &union_as_result(item),
    }
}

fn enumeration(Enum { name, labels }: &Enum) -> String {
    let variants = lines(1, labels.iter().map(|(label, value)| format!("{label} = {value},")));
    let all = lines(2, labels.iter().map(|(label, _)| format!("Self::{label},")));
    format!(
        "#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u32)]
pub enum {name} {{
{variants}}}

impl {name} {{
    /// Every value, in the order of the description.
    pub const ALL: &'static [Self] = &[
{all}    ];
}}

"
    )
}

fn enum_conversions(Enum { name, labels }: &Enum) -> String {
    let arms = labels.iter().map(|(label, value)| format!("{value} => Ok(Self::{label}),"));
    let arms = lines(3, arms);
    let from_number = format!(
        "impl TryFrom<u32> for {name} {{
    type Error = {ERROR};

    #[inline]
    fn try_from(value: u32) -> {RESULT}<Self, {ERROR}> {{
        match value {{
{arms}            _ => Err({ERROR}::BadDiscriminant {{ type_name: {name:?}, value }}),
        }}
    }}
}}

"
    );
    let encode = ["out.put(&(*self as u32));".to_owned()];
    from_number + &codec(name, encode, ["Self::try_from(input.get::<u32>()?)".to_owned()])
}

fn structure(item @ Struct { name, fields }: &Struct) -> String {
    let members = lines(1, fields.iter().map(|(field, of)| format!("pub {field}: {},", rust(of))));
    let encode = fields.iter().map(|(field, of)| encode(of, &format!("&self.{field}")) + ";");
    let values = fields.iter().map(|(field, of)| format!("{field}: {}?,", decode(of)));
    let codec = codec(name, encode, block("Ok(Self {", values, "})"));
    format!("{}\npub struct {name} {{\n{members}}}\n\n{codec}", derives(item.is_copy()))
}

fn union(item @ Union { name, discriminant, cases, default }: &Union) -> String {
    let cased =
        cases.iter().map(|(label, payload)| variant(label, None, payload.as_ref().map(rust)));
    let other = default
        .iter()
        .map(|payload| variant(DEFAULT_VARIANT, Some(discriminant), payload.as_ref().map(rust)));
    let variants = lines(1, cased.chain(other).map(|variant| variant + ","));
    let (derives, arms) = (derives(item.is_copy()), lines(3, discriminant_arms(item)));
    format!(
        "{derives}
#[allow(clippy::large_enum_variant)]
pub enum {name} {{
{variants}}}

impl {name} {{
    pub const fn discriminant(&self) -> {discriminant} {{
        match self {{
{arms}        }}
    }}
}}

"
    )
}

fn discriminant_arms(Union { discriminant, cases, default, .. }: &Union) -> Vec<String> {
    let ignored = |payload: &Payload| payload.as_ref().map(|_| "_".to_owned());
    let cased = cases.iter().map(|(label, payload)| {
        format!("Self::{} => {discriminant}::{label},", variant(label, None, ignored(payload)))
    });
    let other = default.iter().map(|payload| {
        format!("Self::{} => *other,", variant(DEFAULT_VARIANT, Some("other"), ignored(payload)))
    });
    cased.chain(other).collect()
}

fn union_codec(item: &Union) -> String {
    let mut encode = vec!["out.put(&self.discriminant());".to_owned()];
    if item.cases.iter().map(|case| &case.1).chain(&item.default).any(Option::is_some) {
        encode.extend(block("match self {", encode_arms(item), "}"));
    }
    let switch = format!("match input.get::<{}>()? {{", item.discriminant);
    codec(&item.name, encode, block(&switch, decode_arms(item), "}"))
}

fn encode_arms(Union { cases, default, .. }: &Union) -> impl Iterator<Item = String> {
    let arm = |label: &str, discriminant, payload: &Payload| {
        let pattern = variant(label, discriminant, payload.as_ref().map(|_| "value".to_owned()));
        let body = payload.as_ref().map_or("()".to_owned(), |of| encode(of, "value"));
        format!("Self::{pattern} => {body},")
    };
    let cased = cases.iter().map(move |(label, payload)| arm(label, None, payload));
    cased.chain(default.iter().map(move |payload| arm(DEFAULT_VARIANT, Some("_"), payload)))
}

fn decode_arms(Union { name, discriminant, cases, default }: &Union) -> Vec<String> {
    let read = |payload: &Payload| payload.as_ref().map(|of| decode(of) + "?");
    let cased = cases.iter().map(|(label, payload)| {
        format!("{discriminant}::{label} => Ok(Self::{}),", variant(label, None, read(payload)))
    });
    let other = match default {
        Some(payload) => {
            format!("Ok(Self::{})", variant(DEFAULT_VARIANT, Some("other"), read(payload)))
        }
        None => {
            format!("Err({ERROR}::BadDiscriminant {{ type_name: {name:?}, value: other as u32 }})")
        }
    };
    cased.chain(["#[allow(unreachable_patterns)]".into(), format!("other => {other},")]).collect()
}

/// One case and a void default make a value or an error code.
fn union_as_result(Union { name, discriminant, cases, default }: &Union) -> String {
    let ([(label, payload)], Some(None)) = (cases.as_slice(), default) else {
        return String::new();
    };
    let (ok, value) = payload.as_ref().map_or(("()".to_owned(), "()"), |of| (rust(of), "value"));
    let case = variant(label, None, payload.as_ref().map(|_| value.to_owned()));
    format!(
        "impl {name} {{
    pub fn into_result(self) -> {RESULT}<{ok}, {discriminant}> {{
        match self {{
            Self::{case} => Ok({value}),
            Self::{DEFAULT_VARIANT}(other) => Err(other),
        }}
    }}
}}

impl From<{RESULT}<{ok}, {discriminant}>> for {name} {{
    fn from(result: {RESULT}<{ok}, {discriminant}>) -> Self {{
        match result {{
            Ok({value}) => Self::{case},
            Err(other) => Self::{DEFAULT_VARIANT}(other),
        }}
    }}
}}

"
    )
}

/// A variant as it is declared, matched or built.
fn variant(label: &str, discriminant: Option<&str>, payload: Option<String>) -> String {
    let members: Vec<&str> = discriminant.into_iter().chain(payload.as_deref()).collect();
    if members.is_empty() { label.to_owned() } else { format!("{label}({})", members.join(", ")) }
}

fn codec(
    name: &str,
    encode: impl IntoIterator<Item = String>,
    decode: impl IntoIterator<Item = String>,
) -> String {
    let (encode, decode) = (lines(2, encode), lines(2, decode));
    format!(
        "impl ::xdr_codec::Encode for {name} {{
    fn encode(&self, out: &mut ::xdr_codec::Encoder) {{
{encode}    }}
}}

impl ::xdr_codec::Decode for {name} {{
    fn decode(input: &mut ::xdr_codec::Decoder) -> {RESULT}<Self, {ERROR}> {{
{decode}    }}
}}

"
    )
}

fn rust(of: &Type) -> String {
    match of {
        Type::Primitive(name) => (*name).to_owned(),
        Type::Named { name, .. } | Type::Alias { name, .. } => name.clone(),
        Type::FixedOpaque { bytes } => format!("[u8; {bytes}]"),
        Type::Opaque { .. } => "::bytes::Bytes".to_owned(),
        Type::String { .. } => "String".to_owned(),
        Type::Array { element, .. } => format!("Vec<{}>", rust(element)),
        Type::Optional(value) => format!("Option<{}>", rust(value)),
        Type::List { element } => format!("Vec<{element}>"),
    }
}

fn encode(of: &Type, reference: &str) -> String {
    let method = if of.is_list() { "put_list" } else { "put" };
    format!("out.{method}({reference})")
}

/// An expression that reads the type from `input`. A Rust alias has no bound, so it is seen through.
fn decode(of: &Type) -> String {
    let limit = |bound: &Option<u32>| {
        bound.map_or("::xdr_codec::UNBOUNDED".to_owned(), |bound| bound.to_string())
    };
    match of {
        Type::Primitive(_) | Type::Named { .. } | Type::FixedOpaque { .. } => "input.get()".into(),
        Type::Alias { target, .. } => decode(target),
        Type::Opaque { bound } => format!("input.opaque({})", limit(bound)),
        Type::String { bound } => format!("input.string({})", limit(bound)),
        Type::Array { element, bound } => {
            format!("input.array({}, |input| {})", limit(bound), decode(element))
        }
        Type::Optional(value) => format!("input.optional(|input| {})", decode(value)),
        Type::List { .. } => "input.list()".into(),
    }
}

fn derives(copy: bool) -> String {
    format!("#[derive(Clone, {}Debug, PartialEq, Eq, Hash)]", if copy { "Copy, " } else { "" })
}

fn block(open: &str, body: impl IntoIterator<Item = String>, close: &str) -> Vec<String> {
    let body = body.into_iter().map(|line| format!("    {line}"));
    [open.to_owned()].into_iter().chain(body).chain([close.to_owned()]).collect()
}

fn lines(depth: usize, lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| "    ".repeat(depth) + &line + "\n").collect()
}
