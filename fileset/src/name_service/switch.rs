//! Asks the sources that nsswitch.conf(5) lists, in its order, and notices each one that fails.

use std::ffi::CStr;
use std::io::ErrorKind;

use super::modules::{self, Key, Status};
use super::{Result, Unavailable};
use crate::acl::Party;

const FILE: &str = "/etc/nsswitch.conf";

#[derive(Debug, PartialEq, Eq)]
struct Source {
    name: String,
    /// Whether the search ends here after each of the two answers.
    returns_if_found: bool,
    returns_if_not_found: bool,
}

/// Succeeds if every source has answered that it has no such entry.
pub(super) fn confirm_absence(party: Party, key: Key) -> Result<()> {
    let database = if party == Party::User { "passwd" } else { "group" };
    for source in sources(&read()?, database) {
        match modules::find(&source.name, party, key) {
            Some(Status::NotFound) if source.returns_if_not_found => break,
            Some(Status::NotFound) | None => {}
            // A source that has the entry now was down a moment ago.
            Some(Status::Found | Status::Failed) => return Err(source.failure()),
        }
    }
    Ok(())
}

/// The user's groups in those sources that can list them. It fails if any source does.
pub(super) fn groups_of(user: &CStr, primary: u32) -> Result<Vec<u32>> {
    let text = read()?;
    let mut listed = sources(&text, "initgroups");
    if listed.is_empty() {
        listed = sources(&text, "group");
        listed.iter_mut().for_each(|source| source.returns_if_found = false);
    }
    let mut groups = Vec::new();
    for source in listed {
        let status = modules::add_groups(&source.name, user, primary, &mut groups).or_else(|| {
            // It cannot list a user's groups, but any question shows whether it is up.
            let status = modules::find(&source.name, Party::Group, Key::Id(primary));
            status.filter(|status| *status == Status::Failed)
        });
        match status {
            Some(Status::Failed) => return Err(source.failure()),
            Some(Status::Found) if source.returns_if_found => break,
            Some(Status::NotFound) if source.returns_if_not_found => break,
            _ => {}
        }
    }
    Ok(groups)
}

fn read() -> Result<String> {
    match std::fs::read(FILE) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into()),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(String::new()),
        Err(cause) => Err(Unavailable(format!("cannot read {FILE}: {cause}"))),
    }
}

fn sources(text: &str, database: &str) -> Vec<Source> {
    let mut lines = text.lines().filter_map(|line| line.split('#').next()?.split_once(':'));
    let line = lines.rfind(|(name, _)| name.trim() == database).map_or("", |(_, line)| line);
    let mut sources = Vec::new();
    for part in line.split(']') {
        let (names, actions) = part.split_once('[').unwrap_or((part, ""));
        sources.extend(names.split_whitespace().map(Source::new));
        let actions = actions.replace('=', " ").to_ascii_lowercase();
        let words = Vec::from_iter(actions.split_whitespace());
        if let Some(source) = sources.last_mut() {
            words.as_chunks().0.iter().for_each(|[status, action]| source.set(status, action));
        }
    }
    sources
}

impl Source {
    fn new(name: &str) -> Self {
        Self { name: name.into(), returns_if_found: true, returns_if_not_found: false }
    }

    /// `!STATUS` stands for every other status.
    fn set(&mut self, status: &str, action: &str) {
        let covers = |name| status.strip_prefix('!').map_or(status == name, |other| other != name);
        if covers("success") {
            self.returns_if_found = action == "return";
        }
        if covers("notfound") {
            self.returns_if_not_found = action == "return";
        }
    }

    fn failure(&self) -> Unavailable {
        Unavailable(format!(
            "the source {:?} does not answer; start its service, or take it out of {FILE}",
            self.name
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_sources_and_where_the_search_ends() {
        let text = "#group: nis\npasswd: db\n group:files [SUCCESS=merge] \
                    sss[!UNAVAIL = Return]ldap [ notfound=return tryagain=continue ] systemd # nis";
        let found = sources(text, "group");
        let found =
            found.iter().map(|it| (&*it.name, it.returns_if_found, it.returns_if_not_found));
        let expected = [
            ("files", false, false),
            ("sss", true, true),
            ("ldap", true, true),
            ("systemd", true, false),
        ];
        assert_eq!(Vec::from_iter(found), expected);
        assert_eq!(sources(text, "initgroups"), []);
    }
}
