//! The rows of `cell.db`. Each value is a checksum in 16 hexadecimal digits, and then JSON.

use rusqlite::{Connection, ErrorCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

const CHECKSUM_DIGITS: usize = 16;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Error {
    /// The file may be sound, but cannot be used now.
    #[error("{0}")]
    Unusable(String),
    #[error("it is damaged ({0})")]
    Damaged(String),
}

pub(super) type Result<T> = std::result::Result<T, Error>;

/// Our statements are fixed, so an error that does not come from the system comes from the file.
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(
                ErrorCode::SystemIoFailure
                | ErrorCode::DiskFull
                | ErrorCode::CannotOpen
                | ErrorCode::ReadOnly
                | ErrorCode::PermissionDenied
                | ErrorCode::DatabaseBusy
                | ErrorCode::DatabaseLocked
                | ErrorCode::OutOfMemory
                | ErrorCode::TooBig,
            ) => Self::Unusable(error.to_string()),
            _ => Self::Damaged(error.to_string()),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Unusable(format!(
            "a record cannot be read, and may be from a newer glamourd: {error}"
        ))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Unusable(error.to_string())
    }
}

/// The single values in the table `marks`.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    Vote,
    Purged,
    Applied,
    Snapshot,
    Origin,
    /// How far each of the other servers had got.
    Peers,
    /// Written only to see whether the disk works.
    Probe,
}

impl Mark {
    fn name(self) -> &'static str {
        match self {
            Self::Vote => "vote",
            Self::Purged => "purged",
            Self::Applied => "applied",
            Self::Snapshot => "snapshot",
            Self::Origin => "origin",
            Self::Peers => "peers",
            Self::Probe => "probe",
        }
    }
}

pub(super) fn checksum(text: &str) -> u64 {
    let mut bytes = [0; 8];
    blake3::Hasher::new().update(text.as_bytes()).finalize_xof().fill(&mut bytes);
    u64::from_be_bytes(bytes)
}

pub(super) fn with_checksum(json: &str) -> String {
    format!("{:016x}{json}", checksum(json))
}

pub(super) fn encode(value: &impl Serialize) -> Result<String> {
    Ok(with_checksum(&serde_json::to_string(value)?))
}

pub(super) fn decode<T: DeserializeOwned>(row: &str) -> Result<T> {
    let is_intact = |(sum, json): &(&str, &str)| u64::from_str_radix(sum, 16) == Ok(checksum(json));
    let (_, json) = (row.split_at_checked(CHECKSUM_DIGITS).filter(is_intact))
        .ok_or_else(|| Error::Damaged("a row does not match its checksum".into()))?;
    Ok(serde_json::from_str(json)?)
}

pub(super) fn mark<T: DeserializeOwned>(connection: &Connection, mark: Mark) -> Result<Option<T>> {
    Ok(select(connection, "SELECT value FROM marks WHERE name = ?1", [mark.name()])?.pop())
}

pub(super) fn set_mark(connection: &Connection, mark: Mark, value: &impl Serialize) -> Result<()> {
    connection
        .prepare_cached("REPLACE INTO marks VALUES (?1, ?2)")?
        .execute((mark.name(), encode(value)?))?;
    Ok(())
}

/// The first column of each row, as it is stored.
pub(super) fn select_text(
    connection: &Connection,
    query: &str,
    params: impl rusqlite::Params,
) -> Result<Vec<String>> {
    let mut select = connection.prepare_cached(query)?;
    Ok(select.query_map(params, |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
}

/// The value in the first column of each row.
pub(super) fn select<T: DeserializeOwned>(
    connection: &Connection,
    query: &str,
    params: impl rusqlite::Params,
) -> Result<Vec<T>> {
    select_text(connection, query, params)?.iter().map(|row| decode(row)).collect()
}
