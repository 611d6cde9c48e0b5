//! Reads the VALUE of a `KEY=VALUE`, or says what is wrong with it.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use celldb::Setting;

use super::{Result, refuse};

const LIST_ITEMS_MAX: usize = 1024;

/// The items of every value that `key` is given.
pub(super) fn list<T: FromStr<Err: Display>>(
    settings: &[Setting],
    key: &str,
    separators: &[char],
) -> Result<Vec<T>> {
    let values = settings.iter().filter(|setting| setting.key == key);
    let items = values.flat_map(|setting| {
        setting
            .value
            .split(separators)
            .filter(|item| !item.is_empty())
            .map(move |item| parse(setting, item))
    });
    let items: Vec<T> = items.collect::<Result<_>>()?;
    if items.len() > LIST_ITEMS_MAX {
        refuse!("{key} can have at most {LIST_ITEMS_MAX} items");
    }
    Ok(items)
}

pub(super) fn switch(Setting { key, value }: &Setting) -> Result<bool> {
    match value.as_str() {
        "on" | "yes" | "true" => Ok(true),
        "off" | "no" | "false" | "" => Ok(false),
        _ => refuse!("cannot set {key} to {value:?}: write on or off"),
    }
}

pub(super) fn parse<T: FromStr<Err: Display>>(setting: &Setting, text: &str) -> Result<T> {
    text.parse().map_err(|cause| format!("cannot set {} to {text:?}: {cause}", setting.key).into())
}

pub(super) fn number(setting: &Setting, text: &str, range: RangeInclusive<u64>) -> Result<u64> {
    let Some(number) = text.parse().ok().filter(|it| range.contains(it)) else {
        refuse!("{} must be a number from {} to {}", setting.key, range.start(), range.end())
    };
    Ok(number)
}
