//! What `glamour-admin` asks of a server, and what it is told. Procedures 200 and up.

mod balance;
mod views;

use celldb::{Authority, Change, JobId, Policy, RequestId, ServerId};
use dmserver::{Progress, StreamId};
use names::{CellPath, Host, Label, Selection};
use peer::{Anchor, Blob, Certificate, Message, PublicKey, Token};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use balance::*;
pub use views::*;

pub trait Request: Serialize + DeserializeOwned {
    const PROCEDURE: u32;
    type Reply: Serialize + DeserializeOwned;
}

/// A request, and the cell that it is for if the server is in several.
#[derive(Serialize, Deserialize)]
pub struct Command<R> {
    pub cell: Option<Label>,
    pub request: R,
}

#[derive(Serialize, Deserialize)]
pub struct Answer<T> {
    pub value: T,
    /// What the operator should know beside the value.
    pub caveat: Option<String>,
}

impl<T> From<T> for Answer<T> {
    fn from(value: T) -> Self {
        Self { value, caveat: None }
    }
}

impl<R: Request> Message for Command<R> {
    const PROCEDURE: u32 = R::PROCEDURE;
    type Reply = Answer<R::Reply>;
}

/// A dump or a load in progress.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Stream {
    pub(crate) server: ServerId,
    pub(crate) id: StreamId,
}

macro_rules! requests {
    ($($(#[$doc:meta])* $procedure:literal: $name:ident { $($field:ident: $type:ty),* } -> $reply:ty;)*) => {$(
        $(#[$doc])*
        #[derive(Serialize, Deserialize)]
        pub struct $name { $(pub $field: $type),* }

        impl Request for $name {
            const PROCEDURE: u32 = $procedure;
            type Reply = $reply;
        }
    )*
        #[cfg(any(fuzzing, clippy))]
        pub(crate) fn list_messages(catalog: &mut impl dmserver::fuzzing::Catalog) {
            $(catalog.json::<Command<$name>>();)*
        }
    };
}

requests! {
    /// The name of the server that is asked.
    200: WhoAreYou {} -> Label;
    201: GetStatus {} -> Status;
    /// Filesets and external junctions.
    202: List {} -> Vec<FilesetView>;
    203: Show { name: Label } -> FilesetView;
    204: WhereIs { path: CellPath } -> Whereabouts;
    205: ListClients {} -> Vec<ClientView>;
    206: ListPools {} -> Vec<PoolView>;
    207: ListCells {} -> Vec<CellView>;
    208: ListAdmins {} -> Vec<AdminView>;
    209: ListJobs {} -> Vec<JobView>;
    210: ShowJob { id: JobId } -> JobView;
    211: ListSchedules {} -> Vec<ScheduleView>;
    212: GetLoad {} -> LoadView;
    213: GetPolicy {} -> Policy;
    214: ListNurseries {} -> Vec<NurseryView>;
    /// What the policy would do now, and the changes that do it.
    215: GetPlan {} -> (PlanView, Vec<Change>);
    /// The server that the policy gives a new fileset.
    216: ChooseServer { at: Option<CellPath>, pool: Label } -> Label;
    217: Examine { domain: Option<Host> } -> Vec<Check>;
    /// What would be lost with the server, in sentences.
    219: GetRemovalLosses { name: Label } -> Vec<String>;
    /// Returns once the job is recorded.
    220: Submit { request: RequestId, change: Change } -> JobView;
    /// Returns when the job has ended and clients see the result, or sooner with its progress.
    221: AwaitJob { id: JobId } -> JobView;
    222: Invite { valid_seconds: u64 } -> Token;
    223: AddAdmin { name: Label, key: PublicKey, authority: Authority } -> (Anchor, Certificate);
    /// A fresh certificate for the key with which the caller connected.
    224: Renew { key: PublicKey } -> Certificate;
    225: CreateCell { name: Label } -> ();
    /// Gives the servers that are removed.
    226: Recover { dry_run: bool } -> Vec<Label>;
    227: OpenArchive { what: Selection, is_load: bool } -> Stream;
    /// As [`dmserver::Advance`].
    228: AdvanceArchive { stream: Stream, piece: Option<Blob> } -> Progress;
}
