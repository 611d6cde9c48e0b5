//! How far each replicated fileset has come on this server's disk.

use celldb::ServerId;
use fileset::FilesetId;
use peer::Message;
use replication::Position;
use serde::{Deserialize, Serialize};

use super::Node;
use crate::Member;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct GetPositions {
    /// Only of the filesets that this server has too.
    pub shared_with: Option<ServerId>,
}

impl Message for GetPositions {
    const PROCEDURE: u32 = 60;
    type Reply = Vec<(FilesetId, Position)>;
}

impl Node {
    pub fn positions(&self, member: &Member, wanted: GetPositions) -> Vec<(FilesetId, Position)> {
        let database = member.database();
        database
            .filesets_on(member.id)
            .filter(|it| it.copies.is_some())
            .filter(|it| wanted.shared_with.is_none_or(|other| it.location_on(other).is_some()))
            .filter_map(|it| Some((it.id, self.group(member, it.id)?.position()?)))
            .collect()
    }
}
