//! Who a caller says that it is (RFC 5531, section 8.2 and appendix A).

use std::sync::Arc;

use bytes::Bytes;
use xdr_codec::{Decode, Decoder, Encode, Encoder, Error};

pub(crate) const AUTH_NONE: u32 = 0;
const AUTH_SYS: u32 = 1;
pub(crate) const RPCSEC_GSS: u32 = 6;
pub(crate) const AUTH_TLS: u32 = 7;

const BODY_BYTES_MAX: u32 = 400;
const MACHINE_BYTES_MAX: u32 = 255;
const GROUPS_MAX: u32 = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Credential {
    #[default]
    None,
    Sys(SysCredential),
    /// Has been proved. It is never decoded, and is encoded as `None`.
    Gss(GssCredential),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GssCredential {
    pub principal: Arc<str>,
    /// The account that the principal stands for, if the mechanism's own rules name one.
    pub user: Option<Arc<str>>,
    pub service: GssService,
}

/// What is protected beside the header, with its number in RFC 2203.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum GssService {
    Authentication = 1,
    Integrity = 2,
    Privacy = 3,
}

impl GssService {
    pub fn numbered(number: u32) -> Option<Self> {
        let all = [Self::Authentication, Self::Integrity, Self::Privacy];
        all.into_iter().find(|&it| it as u32 == number)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SysCredential {
    pub uid: u32,
    pub gid: u32,
    /// At most 16.
    pub groups: Vec<u32>,
    /// At most 255 bytes.
    pub machine: Vec<u8>,
}

/// Reads the flavour and body of a credential or a verifier.
pub(crate) fn decode_opaque_auth(input: &mut Decoder) -> Result<(u32, Bytes), Error> {
    Ok((input.get()?, input.opaque(BODY_BYTES_MAX)?))
}

impl Decode for Credential {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        match decode_opaque_auth(input)? {
            (AUTH_NONE, _) => Ok(Self::None),
            (AUTH_SYS, body) => Decoder::new(body).get().map(Self::Sys),
            (value, _) => Err(Error::BadDiscriminant { type_name: "security flavour", value }),
        }
    }
}

impl Encode for Credential {
    fn encode(&self, out: &mut Encoder) {
        let (flavor, body) = match self {
            Self::None | Self::Gss(_) => (AUTH_NONE, Bytes::new()),
            Self::Sys(sys) => (AUTH_SYS, sys.to_bytes()),
        };
        out.put(&flavor);
        out.put(&body);
    }
}

impl Decode for SysCredential {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        let _stamp: u32 = input.get()?;
        Ok(Self {
            machine: input.opaque(MACHINE_BYTES_MAX)?.to_vec(),
            uid: input.get()?,
            gid: input.get()?,
            groups: input.array(GROUPS_MAX, u32::decode)?,
        })
    }
}

impl Encode for SysCredential {
    fn encode(&self, out: &mut Encoder) {
        let stamp = 0_u32;
        out.put(&stamp);
        out.put(self.machine.as_slice());
        out.put(&self.uid);
        out.put(&self.gid);
        out.put(&self.groups);
    }
}
