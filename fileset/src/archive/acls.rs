//! A member's ACL, as pax records.
//!
//! A dump says who may use a member in three ways, and none gives anybody more than the fileset did:
//! the NFSv4 ACL for `load`, POSIX ACLs for a tar that restores those, and the header's mode for any
//! other. The header's mode may thus be less than the member's own, which is then in a comment.

use super::member::{Content, Member};
use super::pax::Records;
use super::{ArchiveError, Result};
use crate::acl::{Acl, Flaw, Imported, Names, PosixAcl};

const NFS4_XATTR: &str = "SCHILY.xattr.system.nfs4_acl";
const NFS4_TEXT: &str = "SCHILY.acl.ace";
/// Each as an extended attribute, and as text.
const POSIX_ACCESS: [&str; 2] = ["SCHILY.xattr.system.posix_acl_access", "SCHILY.acl.access"];
const POSIX_DEFAULT: [&str; 2] = ["SCHILY.xattr.system.posix_acl_default", "SCHILY.acl.default"];
/// Every tar ignores this key, and warns of any that it does not know.
const COMMENT: &str = "comment";
const MODE_PREFIX: &str = "glamour.mode=";
const PERMISSIONS: u32 = 0o777;

/// Who may use a member that has been read.
pub(super) struct Access {
    pub mode: u32,
    pub acl: Option<Acl>,
    /// What could not be kept.
    pub warning: Option<String>,
}

pub(super) fn is_acl_record(key: &[u8]) -> bool {
    [NFS4_XATTR, POSIX_ACCESS[0], POSIX_DEFAULT[0]].iter().any(|it| it.as_bytes() == key)
}

/// Returns the mode for the member's header.
pub(super) fn write(member: &Member, records: &mut Records) -> u32 {
    let Some(acl) = &member.acl else { return member.mode };
    let is_dir = member.content == Content::Directory;
    records.push(NFS4_XATTR, acl.to_stored());
    records.push(COMMENT, format!("{MODE_PREFIX}{:04o}", member.mode));
    records.push(POSIX_ACCESS[1], acl.to_posix_access(member.uid, member.mode, is_dir).to_string());
    if let Some(default) = acl.to_posix_default().filter(|_| is_dir) {
        records.push(POSIX_DEFAULT[1], default.to_string());
    }
    member.mode & (!PERMISSIONS | acl.least_mode(member.uid, is_dir))
}

pub(super) fn read(records: &Records, header_mode: u32, is_dir: bool) -> Result<Access> {
    let mut names = Names::default();
    match decode(records, header_mode, is_dir, &mut names) {
        Ok((mode, None)) => Ok(Access { mode, acl: None, warning: None }),
        Ok((mode, Some(acl))) => {
            let Imported { acl, unknown_name } =
                names.finish(acl).map_err(|cause| ArchiveError::Format(cause.to_string()))?;
            let warning = unknown_name.map(|name| {
                format!("its ACL names {name:?}, which the server does not know, so what that was allowed is left out, and what it was denied is denied to everyone")
            });
            Ok(Access { mode, acl: Some(acl), warning })
        }
        // Its denials are lost, and the group's bits may have been only a mask.
        Err(flaw) => {
            let warning = format!("its ACL {flaw}, so only its owner has access");
            Ok(Access { mode: header_mode & 0o7700, acl: None, warning: Some(warning) })
        }
    }
}

fn decode(
    records: &Records,
    header_mode: u32,
    is_dir: bool,
    names: &mut Names,
) -> std::result::Result<(u32, Option<Acl>), Flaw> {
    if let Some(value) = records.get(NFS4_XATTR) {
        let mode = commented_mode(records).unwrap_or(header_mode);
        return Ok((mode, Some(Acl::from_foreign(value, names)?)));
    }
    if let Some(text) = records.get(NFS4_TEXT) {
        return Ok((header_mode, Some(Acl::from_text(&String::from_utf8_lossy(text), names)?)));
    }
    let access = posix(records, POSIX_ACCESS, names)?;
    let default = if is_dir { posix(records, POSIX_DEFAULT, names)? } else { None };
    // Archivers differ on whether the header has the mask or the owning group's bits.
    let mode = access.as_ref().map_or(header_mode, |it| header_mode & !PERMISSIONS | it.mode());
    match (access.as_ref().filter(|it| it.is_extended()), default.as_ref()) {
        (None, None) => Ok((mode, None)),
        both => Ok((mode, Some(Acl::from_posix(both, mode, is_dir)?))),
    }
}

fn commented_mode(records: &Records) -> Option<u32> {
    let digits = str::from_utf8(records.get(COMMENT)?).ok()?.strip_prefix(MODE_PREFIX)?;
    u32::from_str_radix(digits, 8).ok().filter(|mode| *mode <= 0o7777)
}

/// The attribute is preferred, since it has numbers where the text may have names.
fn posix(
    records: &Records,
    [xattr, text]: [&str; 2],
    names: &mut Names,
) -> std::result::Result<Option<PosixAcl>, Flaw> {
    let from_text = |text| {
        PosixAcl::from_text(&String::from_utf8_lossy(text), |party, name| names.who_is(party, name))
    };
    records
        .get(xattr)
        .map(PosixAcl::from_xattr)
        .or_else(|| records.get(text).map(from_text))
        .transpose()
}
