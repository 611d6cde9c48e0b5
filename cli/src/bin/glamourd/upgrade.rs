//! Keeps a server from converting its state while servers of the last release still run.
//!
//! The two cannot replicate to each other, and there is no way back from a conversion.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use adminserver::Failure;
use celldb::{Server, Standing};
use dmserver::Node;
use peer::{Credential, Link};

const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn check_peers(node: &Node) -> Result<(), Failure> {
    for (cell, own) in node.memberships()? {
        let database = adminserver::unconverted_database(&node.state.cell_database(cell.id));
        let Some(database) = database.filter(|_| !own.removed) else { continue };
        let credential = &cell.authority.certify_server(&own.key)?;
        let peers = database.servers.values();
        let peers = peers.filter(|it| it.id != own.server && it.standing != Standing::Removed);
        let old: Vec<_> = thread::scope(|scope| {
            let ask =
                |peer| scope.spawn(move || is_old(peer, credential).then(|| peer.name.as_str()));
            Vec::from_iter(peers.map(ask)).into_iter().filter_map(|it| it.join().ok()?).collect()
        });
        if !old.is_empty() {
            return Err(format!(
                "an older version of Glamour is running on {}, so this server has converted nothing; \
                 stop every server of the cell {} and start them all with this version, or go back to the older version here",
                old.join(", "),
                cell.name
            )
            .into());
        }
    }
    Ok(())
}

fn is_old(peer: &Server, credential: &Credential) -> bool {
    Link::remote(peer.endpoints.peer.clone(), credential, Some(peer.key)).is_ok_and(|link| {
        link.open_stream(TIMEOUT).is_err_and(|cause| cause.kind() == ErrorKind::Unsupported)
    })
}
