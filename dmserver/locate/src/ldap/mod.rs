//! Locations from an LDAP directory, in the schema of the rNFS paper's appendix B.

mod connect;
mod reference;
mod session;

use std::io;
use std::time::Duration;

use connect::Access;
use names::Host;
pub use reference::LdapReference;
use reference::Security;
#[cfg(any(fuzzing, clippy))]
pub use session::read_search;
use session::{Entry, Session};

use crate::dns::Dns;
use crate::failover::first_answer;
use crate::location::{Listing, Location};
use crate::{LocateError, Target, files, words};

const NAMING_CONTEXTS_MAX: usize = 16;

pub(crate) async fn look_up(
    reference: &LdapReference,
    dns: &Dns,
    ttl: Duration,
) -> Result<Listing, LocateError> {
    let owned = reference.clone();
    let access = files::reading(move || Access::read(&owned)).await?;
    let mut attempts = Vec::new();
    for (host, port) in reference.servers() {
        attempts.push(ask(reference, &access, dns, host, port));
    }
    let mut listing = listing(reference, &first_answer(attempts).await?, ttl)?;
    if reference.bind.is_some() && reference.security == Security::Plain {
        listing.remarks.push("the password is sent unencrypted: write ldaps://, or add -ZZ".into());
    }
    Ok(listing)
}

async fn ask(
    reference: &LdapReference,
    access: &Access,
    dns: &Dns,
    host: &Host,
    port: u16,
) -> Result<Vec<Entry>, LocateError> {
    let failed = |cause| LocateError::Unavailable(format!("LDAP server {host}:{port}: {cause}"));
    let mut session = access.open(dns, host, port).await.map_err(failed)?;
    let entries = search(&mut session, reference).await.map_err(failed)?;
    session.close().await;
    Ok(entries)
}

async fn search(session: &mut Session, reference: &LdapReference) -> io::Result<Vec<Entry>> {
    let filter = format!("(&(objectClass=rnfs)(cn={}))", ldap3::ldap_escape(&reference.key));
    let bases = match &reference.base {
        Some(base) => vec![base.clone()],
        None => naming_contexts(session).await?,
    };
    let mut entries = Vec::new();
    for base in bases {
        entries.extend(session.search(&base, &filter, "fslocations").await?);
    }
    // One context may lie inside another.
    entries.sort_by(|one, other| one.dn.cmp(&other.dn));
    entries.dedup_by(|one, other| one.dn == other.dn);
    Ok(entries)
}

async fn naming_contexts(session: &mut Session) -> io::Result<Vec<String>> {
    let root = session.search("", "(objectClass=*)", "namingContexts").await?;
    let values = root.into_iter().flat_map(|entry| entry.values);
    let contexts = Vec::from_iter(values.filter_map(|value| String::from_utf8(value).ok()));
    if !(1..=NAMING_CONTEXTS_MAX).contains(&contexts.len()) {
        return Err(io::Error::other(format!(
            "it shows {} naming contexts; give -b",
            contexts.len()
        )));
    }
    Ok(contexts)
}

fn listing(
    reference: &LdapReference,
    entries: &[Entry],
    ttl: Duration,
) -> Result<Listing, LocateError> {
    let (key, base) = (&reference.key, reference.base.as_deref().unwrap_or("any naming context"));
    match entries {
        [] => Err(LocateError::NotFound(format!(
            "no rnfs entry with cn {key:?} is visible under {base}"
        ))),
        // They may well be different data, and so are not merged as if they were replicas.
        [one, other, ..] => Err(LocateError::Unusable(format!(
            "both {:?} and {:?} have cn {key:?}; choose one with -b",
            one.dn, other.dn
        ))),
        [Entry { dn, values }] if values.is_empty() => {
            Err(LocateError::Unusable(format!("{dn:?} has no fslocations that may be read")))
        }
        [Entry { values, .. }] => locations(values, ttl),
    }
}

fn locations(values: &[Vec<u8>], ttl: Duration) -> Result<Listing, LocateError> {
    let records =
        values.iter().enumerate().map(|(index, it)| Ok(Location::nth(index, target(it)?)));
    let mut listing = Listing::new(records, ttl)?;
    // What looks like an option may be the rest of a path that needed quotes.
    let option = |value: &Vec<u8>| words::split(str::from_utf8(value).ok()?).nth(1)?.ok();
    let remark = |word| format!("{word:?} is taken for mount options, and ignored");
    listing.remarks.extend(values.iter().find_map(option).map(remark));
    Ok(listing)
}

/// A value is `HOST:/PATH [OPTIONS]`. A referral cannot carry mount options, so they are dropped.
fn target(value: &[u8]) -> Result<Target, String> {
    let text = str::from_utf8(value).map_err(|_| "a value of fslocations is not UTF-8")?;
    let location = words::split(text).next().ok_or("a value of fslocations is empty")??;
    location.parse::<Target>().map_err(|cause| cause.to_string())
}
