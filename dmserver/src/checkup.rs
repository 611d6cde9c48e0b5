//! What a server finds when it looks itself over, for `glamour-admin doctor`.

use std::sync::Arc;
use std::time::SystemTime;

use celldb::ServerId;
use fileset::InPlaceStore;
use onc_rpc::TlsFiles;
use onc_rpc::gss::Mechanism;
use peer::Message;
use serde::{Deserialize, Serialize};

use crate::{Member, Node};

/// The daemon's means of protecting clients' traffic.
#[derive(Clone, Default)]
pub struct Protections {
    pub tls: Option<TlsFiles>,
    pub kerberos: Option<Arc<dyn Mechanism>>,
}

#[derive(Serialize, Deserialize)]
pub struct GetCheckup {}

#[derive(Serialize, Deserialize)]
pub struct Checkup {
    pub time: SystemTime,
    /// The peers that do not answer it, and why.
    pub silent: Vec<(ServerId, String)>,
    /// Why it could not hold each of the cell's service addresses.
    pub obstacles: Vec<String>,
    /// New files in place belong to the client's user.
    pub gives_ownership: bool,
    /// When its certificate ends, or why that is unusable. `None` if it offers no TLS.
    pub tls: Option<Result<Option<SystemTime>, String>>,
    pub knows_client_authorities: bool,
    pub kerberos: Result<(), String>,
}

impl Message for GetCheckup {
    const PROCEDURE: u32 = 33;
    type Reply = Checkup;
}

impl Node {
    pub fn checkup(&self, member: &Member) -> Checkup {
        let Protections { tls, kerberos } = self.protections.get().cloned().unwrap_or_default();
        let silence = |peer: celldb::Server| Some((peer.id, member.health(peer.id).silent?.1));
        let obstacle =
            |&address| Some(format!("{address}: {}", self.hosting().check(address).err()?));
        Checkup {
            silent: member.peers().into_iter().filter_map(silence).collect(),
            obstacles: member.database().addresses.keys().filter_map(obstacle).collect(),
            gives_ownership: InPlaceStore::gives_ownership(),
            tls: tls.as_ref().map(|it| it.expiry().map_err(|cause| cause.to_string())),
            knows_client_authorities: tls.is_some_and(|it| it.client_authorities.is_some()),
            kerberos: kerberos
                .map_or(Err("it was built without the feature kerberos".into()), |it| {
                    it.check_keys()
                }),
            time: SystemTime::now(),
        }
    }
}
