//! How users and groups are spelt in attributes (RFC 8881, 5.9).

use fileset::acl::Party;
use fileset::name_service;
use nfs4_proto::Status;
use onc_rpc::{Credential, GssCredential};
use xdr_codec::Encoder;

use crate::IdMaps;
use crate::node::Node;
use crate::request::Request;
use crate::rules::NOBODY;
use crate::status::{OrStatus, Result, require};

pub(super) struct Owners<'a> {
    domain: Option<&'a str>,
    ids: &'a IdMaps,
    kerberos: Option<&'a GssCredential>,
}

impl<'a> Owners<'a> {
    pub(super) fn new(request: &'a Request, node: &'a Node) -> Self {
        let kerberos = match &request.call.credential {
            Credential::Gss(credential) => Some(credential),
            _ => None,
        };
        Self { domain: request.server.id_domain.as_deref(), ids: &node.fileset.rules.ids, kerberos }
    }

    pub(super) fn put(&self, party: Party, stored: u32, out: &mut Encoder) -> Result<()> {
        let id = self.ids.to_client(party, stored).unwrap_or(NOBODY);
        match self.name(party, id)? {
            Some(name) => out.put(name.as_str()),
            None => out.put(itoa::Buffer::new().format(id)),
        }
        Ok(())
    }

    /// For an ACL, which clients write back whole. So an id without a meaning must not become nobody's.
    pub(super) fn text(&self, party: Party, stored: u32) -> Result<String> {
        let id = self.ids.to_client(party, stored).unwrap_or(u32::MAX);
        Ok(self.name(party, id)?.unwrap_or_else(|| id.to_string()))
    }

    /// Under AUTH_SYS the numbers are what counts. And any client takes a number, whatever its own domain.
    fn name(&self, party: Party, id: u32) -> Result<Option<String>> {
        let Some(domain) = self.kerberos.and(self.domain) else { return Ok(None) };
        Ok(name_service::name(party, id).or_status()?.map(|name| format!("{name}@{domain}")))
    }

    pub(super) fn stored_id(&self, party: Party, text: &[u8]) -> Result<u32> {
        require(!text.is_empty(), Status::Inval)?;
        let text = str::from_utf8(text).map_err(|_| Status::Badowner)?;
        let id = match text.rsplit_once('@') {
            Some((name, domain)) if self.is_ours(domain) => {
                name_service::id(party, name).or_status()?
            }
            _ => text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit())),
        };
        let id = id.filter(|&id| id != u32::MAX);
        id.and_then(|id| self.ids.to_stored(party, id)).ok_or(Status::Badowner)
    }

    /// Unless we are told our domain, it is the caller's realm.
    fn is_ours(&self, domain: &str) -> bool {
        let realm = || Some(self.kerberos?.principal.rsplit_once('@')?.1);
        let own = self.domain.or_else(realm);
        own.is_some_and(|own| own.eq_ignore_ascii_case(domain))
    }
}
