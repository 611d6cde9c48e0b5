//! A 4.2 session that outlasts faults as a hard mount does: it retransmits on the same slot, waits
//! out DELAY and GRACE, and reclaims its lock from a server that has forgotten it.

use std::net::{Ipv4Addr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use integration::wire::{Client, OpenFile, WHOLE_FILE};
use integration::{Host, PATIENCE};
use nfs4_proto::Status;

use crate::logs::{count, detail};

/// Shorter than many faults, so that requests are retransmitted while they are still running.
const REPLY_TIMEOUT: Duration = Duration::from_secs(6);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
/// A server that answers sooner has not been away for long enough to lose its clients' opens.
const SLOW_REPLY: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Session {
    pub(super) name: String,
    client: Client,
    /// The file that this client has locked, as far as it knows.
    pub(super) locked: Option<OpenFile>,
    /// How many requests have gone unanswered until their session was lost.
    pub(super) unanswered: u32,
    /// How many replies have been DELAY.
    pub(super) delays: u32,
    /// How many tries have been slow, or have met DELAY, GRACE or a server that had lost their state.
    pub(super) disruptions: u32,
}

impl Session {
    pub(super) fn new(name: &str, host: Host, address: Ipv4Addr) -> Self {
        let client = Client::retransmitting(move || host.enter(|| connect(address)), 2);
        Self { name: name.into(), client, locked: None, unanswered: 0, delays: 0, disruptions: 0 }
    }

    /// Sends one COMPOUND until it has a lasting answer. `request` is given [`Session::locked`].
    pub(super) fn call<T>(
        &mut self,
        mut request: impl FnMut(&mut Client, Option<&mut OpenFile>) -> Result<T, Status>,
    ) -> Result<T, Status> {
        let (started, mut is_unanswered, mut last) = (Instant::now(), false, Status::Ok);
        loop {
            assert!(
                started.elapsed() < PATIENCE,
                "{} has had {last:?} for {PATIENCE:?}",
                self.name
            );
            if self.client.session.is_none()
                && let Err(status) = self.recover()
            {
                detail!("{}: recovery gets {status:?}", self.name);
                (self.client.session, last) = (None, status);
                sleep(RETRY_PAUSE);
                continue;
            }
            let (slot, retransmissions) = (self.client.session, self.client.retransmissions);
            let sent = Instant::now();
            let answer = request(&mut self.client, self.locked.as_mut());
            let is_disrupted = sent.elapsed() > SLOW_REPLY
                || self.client.retransmissions != retransmissions
                || answer.as_ref().is_err_and(|&status| shows_disruption(status));
            self.disruptions += u32::from(is_disrupted);
            if self.client.retransmissions != retransmissions {
                detail!("{}: retransmitted, and got {:?}", self.name, answer.as_ref().map(drop));
                count("retransmissions");
                is_unanswered = true;
            }
            // The slot moves on when the server has given the request's own answer.
            is_unanswered &= self.client.session == slot;
            match answer {
                Err(status) if is_session_lost(status) => {
                    detail!("{}: {status:?}", self.name);
                    count("sessions lost");
                    self.unanswered += u32::from(std::mem::take(&mut is_unanswered));
                    (self.client.session, last) = (None, status);
                }
                Err(status @ (Status::Delay | Status::Grace | Status::RetryUncachedRep)) => {
                    self.delays += u32::from(status == Status::Delay);
                    if std::mem::replace(&mut last, status) != status {
                        detail!("{}: {status:?}", self.name);
                    }
                    sleep(RETRY_PAUSE);
                }
                answer => return answer,
            }
        }
    }

    /// Comes back as after a reboot, so that the server drops whatever state it has for this client.
    pub(super) fn reboot(&mut self) {
        let boots = u64::from_be_bytes(self.client.owner.verifier) + 1;
        (self.client.owner.verifier, self.client.session) = (boots.to_be_bytes(), None);
        self.locked = None;
    }

    fn recover(&mut self) -> Result<(), Status> {
        self.client.establish_for_reclaim()?;
        let id = self.client.client_id;
        if let Some(old) = self.locked.clone().filter(|file| file.owner.client_id != id) {
            match self.reclaim(&old) {
                Ok(file) => {
                    detail!("{}: has reclaimed its lock", self.name);
                    count("locks reclaimed");
                    self.locked = Some(file);
                }
                Err(status) if is_session_lost(status) => return Err(status),
                Err(status) => {
                    self.reboot();
                    return Err(status);
                }
            }
        }
        match patiently(|| self.client.reclaim_complete()) {
            Err(Status::CompleteAlready) => Ok(()),
            other => other,
        }
    }

    fn reclaim(&mut self, old: &OpenFile) -> Result<OpenFile, Status> {
        let mut file = patiently(|| self.client.reclaim(old))?;
        patiently(|| self.client.reclaim_lock(&mut file, WHOLE_FILE))?;
        Ok(file)
    }
}

fn is_session_lost(status: Status) -> bool {
    matches!(status, Status::Badsession | Status::Deadsession | Status::StaleClientid)
}

fn shows_disruption(status: Status) -> bool {
    use Status::{AdminRevoked, BadStateid, Delay, Expired, Grace, StaleStateid};
    is_session_lost(status)
        || matches!(status, Delay | Grace | BadStateid | StaleStateid | Expired | AdminRevoked)
}

fn patiently<T>(mut request: impl FnMut() -> Result<T, Status>) -> Result<T, Status> {
    let started = Instant::now();
    loop {
        match request() {
            Err(Status::Delay) if started.elapsed() < PATIENCE => sleep(RETRY_PAUSE),
            answer => return answer,
        }
    }
}

fn connect(address: Ipv4Addr) -> TcpStream {
    let started = Instant::now();
    loop {
        match TcpStream::connect_timeout(&(address, 2049).into(), CONNECT_TIMEOUT) {
            Ok(stream) => {
                stream.set_read_timeout(Some(REPLY_TIMEOUT)).expect("cannot set a timeout");
                return stream;
            }
            Err(error) => assert!(started.elapsed() < PATIENCE, "{address}: {error}"),
        }
        sleep(RETRY_PAUSE);
    }
}
