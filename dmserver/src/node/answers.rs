//! Takes each call of another server to the part that answers it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use peer::{Incoming, Message, Refusal, Reply};

use super::Node;
use crate::messages::{Appraise, Consignment, Forward, Ping, Pong};
use crate::patches::GetPatch;
use crate::{
    Advance, AwaitServed, GetActivity, GetCheckup, GetDetails, GetHotSpot, GetPositions,
    GetRecentLoad, GetUse, Member, OpenStream,
};

const AWAIT_SERVED: Duration = Duration::from_secs(2);

impl Node {
    /// For a call from a server of the cell. `None` if it is not one of ours.
    pub fn answer(&self, member: &Arc<Member>, call: &Incoming) -> Option<Reply> {
        Some(match call.procedure {
            Ping::PROCEDURE => call.answer(|ping| Ok(self.pong(member, &ping))),
            AwaitServed::PROCEDURE => call
                .answer(|AwaitServed { revision }| Ok(member.await_served(revision, AWAIT_SERVED))),
            GetDetails::PROCEDURE => call.answer(|wanted| Ok(self.details(member, wanted))),
            GetPositions::PROCEDURE => call.answer(|wanted| Ok(self.positions(member, wanted))),
            OpenStream::PROCEDURE => {
                call.answer(|request| self.open_stream(member, &request).map_err(Refusal::Refused))
            }
            Advance::PROCEDURE => {
                call.answer(|request| self.advance_stream(request).map_err(Refusal::Refused))
            }
            Forward::PROCEDURE => {
                call.answer_payload(|front, message| self.answer_front(member, front, message))
            }
            Consignment::PROCEDURE => {
                call.answer_payload(|sent, payload| self.take_in(member, &sent, payload))
            }
            GetPatch::PROCEDURE => {
                call.answer_payload(|wanted, _| self.read_patch(member, &wanted))
            }
            Appraise::PROCEDURE => {
                call.answer(|question| self.appraise(member, question).map_err(Refusal::Refused))
            }
            GetRecentLoad::PROCEDURE => {
                call.answer(|GetRecentLoad {}| Ok(self.recent_load(member)))
            }
            GetUse::PROCEDURE => {
                call.answer(|GetUse { with_sizes }| Ok(self.fileset_use(member, with_sizes)))
            }
            GetHotSpot::PROCEDURE => {
                call.answer(|GetHotSpot { fileset }| Ok(self.hot_spot(member, fileset)))
            }
            GetCheckup::PROCEDURE => call.answer(|GetCheckup {}| Ok(self.checkup(member))),
            GetActivity::PROCEDURE => {
                call.answer(|GetActivity { job }| Ok(self.activity(member, job)))
            }
            _ => {
                return self.hub(member)?.answer(call).or_else(|| self.watch(member)?.answer(call));
            }
        })
    }

    /// A server reaches only the filesets of the cell that it shares with this one.
    fn answer_front(
        &self,
        member: &Member,
        front: Forward,
        message: Bytes,
    ) -> Result<Bytes, Refusal> {
        let nfs = self.nfs().ok_or_else(|| Refusal::Unavailable("it is starting".into()))?;
        self.begin_request();
        Ok(nfs.answer_peer(nfs4d::Holder(front.from.0), message, &|id| {
            self.namespace.is_in_cell(id, member)
        }))
    }

    /// As its peers are told.
    pub fn requests_per_second(&self) -> u64 {
        self.load().requests_per_second(Instant::now())
    }

    fn pong(&self, member: &Member, ping: &Ping) -> Pong {
        crate::panics::panic_if_asked("answering", &[]);
        let roster = Some(member.roster()).filter(|roster| roster.revision > ping.roster_revision);
        Pong {
            revision: member.served.get(),
            requests_per_second: self.requests_per_second(),
            roster: roster.map(|roster| (*roster).clone()),
        }
    }
}
