//! Becoming a client that the server knows.

use nfs4_proto::*;

use super::Client;

/// What [`Client::establish`] asks for, in both directions.
pub const CHANNEL: ChannelAttrs = ChannelAttrs {
    header_pad_bytes: 0,
    request_bytes: (1 << 20) + 4096,
    response_bytes: (1 << 20) + 4096,
    cached_response_bytes: 8192,
    operations: 64,
    slots: 16,
    rdma_reads: Vec::new(),
};

const CALLBACK_PROGRAM: u32 = 0x4000_0000;

/// The slot on which a client sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    pub id: SessionId,
    pub slot: u32,
    /// The number that the next request will carry.
    pub sequence: u32,
}

impl Session {
    pub fn next(&self, cache_this: bool) -> SequenceArgs {
        let Self { id: session, slot, sequence } = *self;
        SequenceArgs { session, sequence, slot, highest_slot: slot, cache_this }
    }
}

impl Client {
    /// Gets a confirmed client id, and from 4.1 on a session, with nothing to reclaim.
    pub fn establish(&mut self) -> Result<(), Status> {
        self.establish_for_reclaim()?;
        match self.reclaim_complete() {
            // The server still knew this client.
            Err(Status::CompleteAlready) => Ok(()),
            other => other,
        }
    }

    /// Like [`Self::establish`], but leaves [`Self::reclaim_complete`] to the caller.
    pub fn establish_for_reclaim(&mut self) -> Result<(), Status> {
        self.session = None;
        if self.minor_version == 0 {
            let confirmation = self.setclientid()?;
            return self.compound_bare(vec![Op::SetclientidConfirm(confirmation)]).ok();
        }
        let sequence = self.exchange_id()?.sequence;
        self.create_session(sequence, CHANNEL).map(drop)
    }

    /// Does nothing in 4.0, which has no way to say it.
    pub fn reclaim_complete(&mut self) -> Result<(), Status> {
        match self.minor_version {
            0 => Ok(()),
            _ => self.compound(vec![Op::ReclaimComplete(false)]).ok(),
        }
    }

    pub fn renew(&mut self) -> Result<(), Status> {
        let ops = if self.minor_version == 0 { vec![Op::Renew(self.client_id)] } else { vec![] };
        self.compound(ops).ok()
    }

    /// Takes the client id that the server offers, still unconfirmed.
    pub fn setclientid(&mut self) -> Result<ClientConfirmation, Status> {
        let args = SetclientidArgs {
            owner: self.owner.clone(),
            callback_program: CALLBACK_PROGRAM,
            // Port 0 takes no callbacks.
            callback_address: NetAddress { netid: "tcp".into(), address: "127.0.0.1.0.0".into() },
            callback_ident: 0,
        };
        let confirmation = self.compound_bare(vec![Op::Setclientid(args)]).setclientid()?;
        self.client_id = confirmation.client_id;
        Ok(confirmation)
    }

    /// Takes the client id that the server offers, which a session will confirm.
    pub fn exchange_id(&mut self) -> Result<ExchangeIdOk, Status> {
        let args = ExchangeIdArgs {
            owner: self.owner.clone(),
            flags: EXCHANGE_MOVED_REFER,
            protection: Protection::None,
            implementation: Vec::new(),
        };
        let offer = self.compound_bare(vec![Op::ExchangeId(args)]).exchange_id()?;
        self.client_id = offer.client_id;
        Ok(offer)
    }

    /// Makes a session, and uses its first slot from now on.
    pub fn create_session(
        &mut self,
        sequence: u32,
        fore: ChannelAttrs,
    ) -> Result<CreateSessionOk, Status> {
        let security = vec![CallbackSecurity::None];
        let callback = CallbackParameters { program_number: CALLBACK_PROGRAM, security };
        let client_id = self.client_id;
        let args =
            CreateSessionArgs { client_id, sequence, flags: 0, fore, back: CHANNEL, callback };
        let created = self.compound_bare(vec![Op::CreateSession(args)]).create_session()?;
        self.session = Some(Session { id: created.session, slot: 0, sequence: 1 });
        Ok(created)
    }
}
