//! The attributes that a client reads.

use bytes::Bytes;
use fileset::acl::{Acl, Party};
use fileset::{Kind, Name, ObjectId, Timestamp, Usage};
use nfs4_proto::{
    Attr, AttrSet, CHANGE_TYPE_MONOTONIC, Device, FH_PERSISTENT, Fattr, FileType, FsLocation,
    FsLocations, Fsid, Status, Time,
};
use xdr_codec::{Encode, Encoder};

use super::owners::Owners;
use super::{OF_ABSENT, settable_exclusively, supported, within};
use crate::acls::acl_of;
use crate::junction::covered_id;
use crate::node::Node;
use crate::request::Request;
use crate::status::{OrStatus, Result};
use crate::{Enquiry, limits};

/// The kinds of entry that an ACL can have.
const ALLOW_AND_DENY: u32 = 0x1 | 0x2;
const OF_USAGE: AttrSet = AttrSet::of(&[
    Attr::FilesAvail,
    Attr::FilesFree,
    Attr::FilesTotal,
    Attr::SpaceAvail,
    Attr::SpaceFree,
    Attr::SpaceTotal,
]);

/// `set` holds only readable attributes.
pub(crate) fn encode(request: &Request, node: &Node, set: AttrSet) -> Result<Fattr> {
    node.attrs()?;
    let set = if set.contains(Attr::Acl) { within(set, node.store()?.abilities()) } else { set };
    let wants_usage = !set.intersection(OF_USAGE).is_empty();
    let usage = if wants_usage { node.store()?.usage().or_status()? } else { Usage::default() };
    Source { request, node, usage, error: Status::Ok }.encode(set)
}

/// What of `set` can be said of a fileset that is elsewhere. `error` is the value of `rdattr_error`.
pub(crate) fn encode_absent(
    request: &Request,
    node: &Node,
    set: AttrSet,
    error: Status,
) -> Result<Fattr> {
    Source { request, node, usage: Usage::default(), error }.encode(set.intersection(OF_ABSENT))
}

/// Stands for the attributes of a directory entry that could not be read.
pub(crate) fn encode_error(error: Status) -> Fattr {
    Fattr { mask: AttrSet::of(&[Attr::RdattrError]).to_words(), values: error.to_bytes() }
}

struct Source<'a> {
    request: &'a Request<'a>,
    node: &'a Node,
    usage: Usage,
    error: Status,
}

impl Source<'_> {
    fn encode(&self, set: AttrSet) -> Result<Fattr> {
        let mut out = Encoder::new();
        set.iter().try_for_each(|attr| self.put(attr, &mut out))?;
        Ok(Fattr { mask: set.to_words(), values: out.into_bytes() })
    }

    fn put(&self, attr: Attr, out: &mut Encoder) -> Result<()> {
        let (node, fileset) = (self.node, &self.node.fileset);
        let minor_version = self.request.minor_version;
        let abilities = || node.store().map(|store| store.abilities());
        match attr {
            Attr::Type => out.put(&file_type(node.attrs()?.kind)),
            Attr::Change => out.put(&node.change()?),
            Attr::Size => out.put(&node.attrs()?.size_bytes),
            Attr::Filehandle => out.put(node.handle().seal(&fileset.key).as_bytes()),
            Attr::Fileid => out.put(&node.object.id.0),
            Attr::MountedOnFileid => out.put(&self.mounted_on().0),
            Attr::Mode => out.put(&node.attrs()?.mode),
            Attr::Numlinks => out.put(&self.links()?),
            Attr::Owner => self.owners().put(Party::User, node.attrs()?.uid, out)?,
            Attr::OwnerGroup => self.owners().put(Party::Group, node.attrs()?.gid, out)?,
            Attr::Acl => out.put_raw(self.acl()?.into()),
            Attr::Rawdev => out.put(&device(node.attrs()?.device)),
            Attr::SpaceUsed => out.put(&node.attrs()?.used_bytes),
            Attr::TimeAccess => out.put(&time(node.attrs()?.accessed)),
            Attr::TimeMetadata => out.put(&time(node.attrs()?.changed)),
            Attr::TimeModify => out.put(&time(node.attrs()?.modified)),
            Attr::RdattrError => out.put(&self.error),

            Attr::Fsid => out.put(&Fsid { major: fileset.id.0, minor: 0 }),
            Attr::FsLocations => out.put(&self.locations()?),
            Attr::FilesAvail | Attr::FilesFree => out.put(&self.usage.free_files),
            Attr::FilesTotal => out.put(&self.usage.total_files),
            Attr::SpaceAvail => out.put(&self.usage.available_bytes),
            Attr::SpaceFree => out.put(&self.usage.free_bytes),
            Attr::SpaceTotal => out.put(&self.usage.total_bytes),
            Attr::Maxfilesize => out.put(&abilities()?.file_bytes_max),
            Attr::Maxlink => out.put(&abilities()?.links_max),
            Attr::Aclsupport => out.put(&if abilities()?.acls { ALLOW_AND_DENY } else { 0 }),
            Attr::XattrSupport => out.put(&abilities()?.xattrs),
            Attr::SuppattrExclcreat => {
                out.put(&settable_exclusively(minor_version, abilities()?).to_words())
            }

            Attr::SupportedAttrs => {
                out.put(&within(supported(minor_version), abilities()?).to_words())
            }
            Attr::LeaseTime => out.put(&(self.request.lease().as_secs() as u32)),
            Attr::FhExpireType => out.put(&FH_PERSISTENT),
            Attr::ChangeAttrType => out.put(&CHANGE_TYPE_MONOTONIC),
            Attr::Maxname => out.put(&(Name::MAX_BYTES as u32)),
            Attr::Maxread | Attr::Maxwrite => out.put(&u64::from(limits::IO_BYTES)),
            Attr::TimeDelta => out.put(&Time { seconds: 0, nanos: 1 }),
            // An object that has been promoted into another fileset keeps its old handle too.
            Attr::NamedAttr | Attr::CaseInsensitive | Attr::UniqueHandles => out.put(&false),
            Attr::LinkSupport
            | Attr::SymlinkSupport
            | Attr::Cansettime
            | Attr::CasePreserving
            | Attr::ChownRestricted
            | Attr::Homogeneous
            | Attr::NoTrunc => out.put(&true),
            _ => return Err(Status::Attrnotsupp),
        }
        Ok(())
    }

    fn owners(&self) -> Owners<'_> {
        Owners::new(self.request, self.node)
    }

    fn acl(&self) -> Result<Vec<u8>> {
        let (attrs, owners) = (self.node.attrs()?, self.owners());
        let implied = || Acl::of_mode(attrs.mode, attrs.kind == Kind::Directory).into();
        let acl = acl_of(&**self.node.store()?, attrs)?.unwrap_or_else(implied);
        acl.encode(|party, id| owners.text(party, id))
    }

    /// Junctions count as subdirectories, or `find` would stop looking for them.
    fn links(&self) -> Result<u32> {
        let junctions = self.node.fileset.junctions.count_in(self.node.object) as u32;
        // Some file systems give every directory 1, for "not counted".
        Ok(match self.node.attrs()?.links {
            links @ (0 | 1) => links,
            links => links.saturating_add(junctions),
        })
    }

    fn mounted_on(&self) -> ObjectId {
        let Node { fileset, object, covered, .. } = self.node;
        let is_root = fileset.store.as_ref().is_some_and(|store| store.root() == *object);
        let mount = fileset.mounted_at.as_ref().filter(|_| is_root);
        covered.or(mount.map(|mount| covered_id(mount.dir, &mount.name))).unwrap_or(object.id)
    }

    /// `fs_root` is left empty. A fileset can be reached by many paths, and Linux refuses a
    /// referral whose `fs_root` is not a prefix of the one that it took.
    fn locations(&self) -> Result<FsLocations> {
        let connection = &self.request.call.connection;
        let enquiry = Enquiry {
            peer: connection.peer,
            local: connection.local,
            is_forwarded: self.request.visit.is_some(),
            sent_to: self.request.sent_to.filter(|_| self.node.covered.is_none()),
        };
        let found = self.request.server.cell.locations(self.node.fileset.id, enquiry);
        // DELAY would make the client retry for ever; an error fails this junction alone.
        let locations =
            found.map_err(|_| Status::Io)?.into_iter().take(limits::LOCATIONS).map(|location| {
                FsLocation {
                    servers: vec![location.host.into()],
                    root_path: location
                        .path
                        .iter()
                        .map(|name| Bytes::copy_from_slice(name.as_bytes()))
                        .collect(),
                }
            });
        Ok(FsLocations { fs_root: Vec::new(), locations: locations.collect() })
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::Regular,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Socket => FileType::Socket,
        Kind::Fifo => FileType::Fifo,
    }
}

fn device(device: fileset::Device) -> Device {
    Device { major: device.major, minor: device.minor }
}

fn time(time: Timestamp) -> Time {
    Time { seconds: time.seconds, nanos: time.nanos }
}
