//! One exchange with a holder.

use std::thread;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::Status;

use crate::mount_paths::{self, Directories, MountPath};
use crate::status::Result;
use crate::wire::{self, Answer, AnswerBody, Question, QuestionBody};
use crate::{Holder, Incarnation, Server, Undelivered};

/// Longer than any disk should take.
pub(super) const TIMEOUT: Duration = Duration::from_secs(20);
/// For the answer to an update that may have been made. A client that asked again would make it twice.
const PERSISTENCE: Duration = Duration::from_secs(60);
/// Of a server that the fileset has left since, which alone has the answer but may be off for good.
const LATE_TRIES: u32 = 10;
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct Asking {
    /// A fileset of the holder's.
    pub about: FilesetId,
    pub holder: Holder,
    pub expected: Option<Incarnation>,
    pub timeout: Duration,
    pub may_update: bool,
}

impl Server {
    /// Every failure is DELAY: to the client, a holder that is down is like any server that is.
    pub(super) fn ask(&self, asking: &Asking, body: QuestionBody) -> Result<AnswerBody> {
        let expected = asking.expected.map(|run| run.0);
        let reply = self.deliver(asking, &wire::seal(&Question { expected, body }));
        let Answer { incarnation, body } = reply.and_then(wire::open).ok_or(Status::Delay)?;
        if expected != Some(incarnation) {
            self.heard_from(asking.holder, Incarnation(incarnation));
        }
        match body {
            AnswerBody::Restarted | AnswerBody::Unreadable => Err(Status::Delay),
            body => Ok(body),
        }
    }

    /// Whether the holder serves the fileset now.
    pub(crate) fn probe(&self, about: FilesetId, holder: Holder) -> bool {
        let asking =
            Asking { about, holder, expected: None, timeout: PROBE_TIMEOUT, may_update: false };
        matches!(self.ask(&asking, QuestionBody::Probe(about.0)), Ok(AnswerBody::Served))
    }

    /// As [`Server::read_directories`], at the holder. IO if that gives no answer.
    pub(crate) fn ask_for_directories(
        &self,
        holder: Holder,
        path: &MountPath,
    ) -> Result<Directories> {
        let about = path.within;
        let asking =
            Asking { about, holder, expected: None, timeout: PROBE_TIMEOUT, may_update: false };
        match self.ask(&asking, QuestionBody::Inspect(path.into())).map_err(|_| Status::Io)? {
            AnswerBody::Inspected(packed) => mount_paths::unpack(packed),
            AnswerBody::NoSuchPath => Err(Status::Noent),
            _ => Err(Status::Delay),
        }
    }

    pub(crate) fn heard_from(&self, holder: Holder, run: Incarnation) {
        let holds = |fileset| self.cell.holder(fileset) == Some(holder);
        self.with_state(|state, now| state.heard_from((holder, run), holds, now));
    }

    fn deliver(&self, asking: &Asking, message: &bytes::Bytes) -> Option<bytes::Bytes> {
        let (started, mut is_uncertain, mut late_tries) = (Instant::now(), false, 0);
        loop {
            match self.cell.send(asking.about, asking.holder, message.clone(), asking.timeout) {
                Ok(reply) => return Some(reply),
                Err(cause) => is_uncertain |= asking.may_update && cause == Undelivered::Lost,
            }
            late_tries += u32::from(self.cell.holder(asking.about) != Some(asking.holder));
            if !is_uncertain || late_tries > LATE_TRIES || started.elapsed() > PERSISTENCE {
                return None;
            }
            thread::sleep(RETRY);
        }
    }
}
