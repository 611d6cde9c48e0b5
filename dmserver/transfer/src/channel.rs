//! A sender's calls to its receiver.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::Control;
use crate::error::{Error, Result};
use crate::protocol::{self, Call, Effort, Fault, Op, Reply, Request};

const SLOW_BYTES_PER_SECOND: u64 = 32 << 20;

/// Carries a message to [`Receiver::handle`](crate::Receiver::handle), and its reply back.
pub trait Link: Send + Sync {
    /// Is called from several threads at once. An error means that the link is cut, and that the
    /// message may or may not have been acted on.
    fn call(&self, message: Bytes) -> std::result::Result<Bytes, String>;

    /// Whether both ends are on one machine, where compressing costs more than it saves.
    fn is_local(&self) -> bool {
        false
    }
}

pub(crate) struct Channel<'a> {
    link: &'a dyn Link,
    pub control: &'a Control,
    pub session: u64,
    /// False while clients wait for the transfer.
    pub is_limited: bool,
    quickest_call_us: AtomicU64,
}

/// Makes a call, and takes the one field of the reply that belongs to it.
macro_rules! ask {
    ($channel:expr, $request:expr, $reply:ident { $($field:ident)? }) => {
        match $channel.call($request)? {
            $crate::protocol::Reply::$reply { $($field)? } => { $($field)? }
            _ => return Err($crate::channel::wrong_reply()),
        }
    };
}

pub(crate) use ask;

pub(crate) fn wrong_reply() -> Error {
    Error::Failed("the destination's reply does not fit the request".into())
}

pub(crate) fn exactly<T>(count: usize, answers: Vec<T>) -> Result<Vec<T>> {
    if answers.len() == count { Ok(answers) } else { Err(wrong_reply()) }
}

impl<'a> Channel<'a> {
    pub(crate) fn new(link: &'a dyn Link, control: &'a Control) -> Self {
        Self { link, control, session: 0, is_limited: true, quickest_call_us: u64::MAX.into() }
    }

    pub(crate) fn limit_bytes_per_second(&self) -> Option<u64> {
        self.control.limit_bytes_per_second.filter(|_| self.is_limited)
    }

    /// Once a call has been made.
    pub(crate) fn round_trip_time(&self) -> Duration {
        Duration::from_micros(self.quickest_call_us.load(Relaxed))
    }

    pub(crate) fn call(&self, request: Request) -> Result<Reply> {
        let expected_bytes = match &request {
            Request::Apply { ops } => ops.iter().map(Op::bytes_max).sum::<u64>() as usize,
            _ => 0,
        };
        let call = Call { session: self.session, request };
        let message = protocol::seal(&call, self.effort(), expected_bytes)?;
        drop(call);
        self.charge(&message)?;
        let began = Instant::now();
        let reply = self.link.call(message).map_err(Error::Cut)?;
        self.quickest_call_us.fetch_min(began.elapsed().as_micros() as u64, Relaxed);
        self.charge(&reply)?;
        match protocol::open(reply)? {
            Reply::Refused { reason } => {
                Err(Error::Failed(format!("at the destination: {reason}")))
            }
            Reply::Interrupted { reason } => Err(Error::Cut(reason)),
            reply => Ok(reply),
        }
    }

    fn effort(&self) -> Effort {
        match self.limit_bytes_per_second() {
            Some(..=SLOW_BYTES_PER_SECOND) => Effort::Great,
            None if self.link.is_local() => Effort::None,
            _ => Effort::Usual,
        }
    }

    fn charge(&self, message: &[u8]) -> Result {
        self.control.check()?;
        if self.is_limited {
            self.control.pay(message.len())?;
        }
        self.control.report(|progress| progress.wire_bytes += message.len() as u64);
        Ok(())
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Damaged => Self::Cut(fault.to_string()),
            _ => Self::Failed(fault.to_string()),
        }
    }
}
