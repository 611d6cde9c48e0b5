//! Reading and setting attributes.

use std::collections::BTreeMap;

use bytes::Bytes;
use nfs4_proto::*;
use xdr_codec::{Decode, Decoder, Encode, Encoder, Error};

use super::{ANONYMOUS_STATEID, Client};

/// What `stat` needs.
pub const COMMON_ATTRS: AttrSet = AttrSet::of(&[
    Attr::Type,
    Attr::Change,
    Attr::Size,
    Attr::Fsid,
    Attr::Fileid,
    Attr::Mode,
    Attr::Numlinks,
    Attr::Owner,
    Attr::OwnerGroup,
    Attr::Rawdev,
    Attr::SpaceUsed,
    Attr::TimeAccess,
    Attr::TimeMetadata,
    Attr::TimeModify,
    Attr::MountedOnFileid,
]);

/// Attributes to set, in any order: `fattr(&[(Attr::Mode, &0o644_u32)])`.
pub fn fattr(attrs: &[(Attr, &dyn Encode)]) -> Fattr {
    let sorted: BTreeMap<Attr, &dyn Encode> = attrs.iter().copied().collect();
    let mut values = Encoder::new();
    sorted.values().for_each(|value| values.put(value));
    Fattr { mask: AttrSet::from_iter(sorted.into_keys()).to_words(), values: values.into_bytes() }
}

/// The attributes that a server sent. Asking for one that it did not send is a panic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attrs(BTreeMap<Attr, Bytes>);

macro_rules! getters {
    ($($name:ident -> $value:ty: $attr:ident;)*) => {$(
        #[track_caller]
        pub fn $name(&self) -> $value {
            self.get(Attr::$attr)
        }
    )*};
}

impl Attrs {
    /// Panics unless the values are exactly those that the mask names.
    pub fn decode(fattr: &Fattr) -> Self {
        assert!(!AttrSet::has_unknown(&fattr.mask), "unknown attributes in {:x?}", fattr.mask);
        let mut input = Decoder::new(fattr.values.clone());
        let mut take = |attr| match take_value(attr, &mut input) {
            Ok(value) => (attr, value),
            Err(error) => panic!("bad value of {attr:?}: {error}"),
        };
        let values = AttrSet::from_words(&fattr.mask).iter().map(&mut take).collect();
        assert_eq!(input.remaining(), 0, "bytes follow the attributes {values:?}");
        Self(values)
    }

    pub fn mask(&self) -> AttrSet {
        self.0.keys().copied().collect()
    }

    #[track_caller]
    pub fn get<T: Decode>(&self, attr: Attr) -> T {
        let Some(value) = self.0.get(&attr) else { panic!("no {attr:?} in {:?}", self.mask()) };
        let mut input = Decoder::new(value.clone());
        match input.get() {
            Ok(value) if input.is_empty() => value,
            _ => panic!("{attr:?} is not a {}", std::any::type_name::<T>()),
        }
    }

    getters! {
        fileid -> u64: Fileid;
        fs_locations -> FsLocations: FsLocations;
        fsid -> Fsid: Fsid;
        group -> String: OwnerGroup;
        handle -> Filehandle: Filehandle;
        links -> u32: Numlinks;
        mode -> u32: Mode;
        mounted_on_fileid -> u64: MountedOnFileid;
        owner -> String: Owner;
        rdattr_error -> Status: RdattrError;
        size -> u64: Size;
    }
}

/// Takes one value from `input`, by the types of RFC 8881, sections 5.6 and 5.7.
fn take_value(attr: Attr, input: &mut Decoder) -> Result<Bytes, Error> {
    use Attr as A;
    match attr {
        A::SupportedAttrs | A::SuppattrExclcreat => take::<Bitmap>(input),
        A::FsLayoutTypes | A::LayoutTypes => take::<Vec<u32>>(input),
        A::Type => take::<FileType>(input),
        A::RdattrError => take::<Status>(input),
        A::Acl => take::<Vec<Ace>>(input),
        A::Fsid => take::<Fsid>(input),
        A::Rawdev => take::<Device>(input),
        A::FsLocations => take::<FsLocations>(input),
        A::Filehandle | A::Mimetype | A::Owner | A::OwnerGroup => take::<Bytes>(input),
        A::LinkSupport | A::SymlinkSupport | A::NamedAttr | A::XattrSupport => take::<bool>(input),
        A::UniqueHandles | A::Cansettime | A::Homogeneous | A::NoTrunc => take::<bool>(input),
        A::CaseInsensitive | A::CasePreserving | A::ChownRestricted => take::<bool>(input),
        A::Archive | A::Hidden | A::System => take::<bool>(input),
        A::FhExpireType | A::LeaseTime | A::Aclsupport | A::FsCharsetCap => take::<u32>(input),
        A::Maxlink | A::Maxname | A::Mode | A::Numlinks | A::ChangeAttrType => take::<u32>(input),
        A::LayoutBlksize | A::LayoutAlignment | A::CloneBlksize => take::<u32>(input),
        A::Change | A::Size | A::Fileid | A::MountedOnFileid => take::<u64>(input),
        A::Maxfilesize | A::Maxread | A::Maxwrite | A::SpaceFreed => take::<u64>(input),
        A::FilesAvail | A::FilesFree | A::FilesTotal => take::<u64>(input),
        A::SpaceAvail | A::SpaceFree | A::SpaceTotal | A::SpaceUsed => take::<u64>(input),
        A::QuotaAvailHard | A::QuotaAvailSoft | A::QuotaUsed => take::<u64>(input),
        A::TimeAccess | A::TimeBackup | A::TimeCreate | A::TimeDelta => take::<Time>(input),
        A::TimeMetadata | A::TimeModify => take::<Time>(input),
        _ => panic!("the wire client does not know the type of {attr:?}"),
    }
}

fn take<T: Decode + Encode>(input: &mut Decoder) -> Result<Bytes, Error> {
    input.get::<T>().map(|value| value.to_bytes())
}

impl Client {
    /// The [`COMMON_ATTRS`] of an object.
    pub fn getattr(&mut self, handle: &Filehandle) -> Result<Attrs, Status> {
        self.getattr_of(handle, COMMON_ATTRS)
    }

    pub fn getattr_of(&mut self, handle: &Filehandle, attrs: AttrSet) -> Result<Attrs, Status> {
        self.on(handle, [Op::Getattr(attrs.to_words())]).attrs()
    }

    pub fn setattr(&mut self, handle: &Filehandle, attrs: Fattr) -> Result<(), Status> {
        self.on(handle, [Op::Setattr(SetattrArgs { stateid: ANONYMOUS_STATEID, attrs })]).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_travel_in_the_order_of_their_numbers() {
        let sent = fattr(&[(Attr::Owner, &"7"), (Attr::Mode, &0o600_u32), (Attr::Size, &5_u64)]);
        assert_eq!(sent.mask, [1 << 4, (1 << 1) | (1 << 4)]);
        assert_eq!(sent.values, &b"\0\0\0\0\0\0\0\x05\0\0\x01\x80\0\0\0\x017\0\0\0"[..]);
        let attrs = Attrs::decode(&sent);
        assert_eq!((attrs.size(), attrs.mode(), attrs.owner()), (5, 0o600, "7".into()));
    }

    #[test]
    #[should_panic(expected = "bytes follow")]
    fn a_value_of_the_wrong_size_is_noticed() {
        Attrs::decode(&fattr(&[(Attr::Mode, &0_u64)]));
    }
}
