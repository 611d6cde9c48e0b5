//! The results of a COMPOUND.

use bytes::Bytes;
use nfs4_proto::*;
use xdr_codec::Decoder;

use super::Attrs;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub status: Status,
    pub tag: Bytes,
    pub results: Vec<OpResult>,
    /// The result of the SEQUENCE that the client added, if that succeeded.
    pub sequence: Option<SequenceOk>,
}

/// Defines methods that give the last result of some kind, or the error that ended the COMPOUND.
macro_rules! accessors {
    ($($name:ident -> $value:ty: $($op:ident)|+ ($result:ident);)*) => {$(
        #[track_caller]
        pub fn $name(&self) -> Result<$value, Status> {
            self.find(|result| match result {
                $(OpResult::$op($result::Ok(value)))|+ => Some(Clone::clone(value)),
                _ => None,
            })
        }
    )*};
}

impl Reply {
    /// Panics unless `encoded` is a whole reply whose status is that of its last result.
    pub fn decode(encoded: Bytes) -> Self {
        let mut input = Decoder::new(encoded);
        let CompoundResultHeader { status, tag, count } = input.get().expect("bad reply header");
        let results: Vec<OpResult> = (0..count).map(|_| input.get().expect("bad result")).collect();
        assert_eq!(input.remaining(), 0, "bytes follow the results {results:?}");
        if let Some(last) = results.last() {
            assert_eq!(status, last.status(), "the status is not that of {last:?}");
        }
        Self { status, tag, results, sequence: None }
    }

    pub fn ok(&self) -> Result<(), Status> {
        if self.status == Status::Ok { Ok(()) } else { Err(self.status) }
    }

    /// The status of the last operation of this kind, if one was reached.
    pub fn status_of(&self, opcode: Opcode) -> Option<Status> {
        self.results.iter().rfind(|result| result.discriminant() == opcode).map(OpResult::status)
    }

    accessors! {
        commit -> Verifier: Commit(CommitRes);
        create_session -> CreateSessionOk: CreateSession(CreateSessionRes);
        exchange_id -> ExchangeIdOk: ExchangeId(ExchangeIdRes);
        fattr -> Fattr: Getattr(GetattrRes);
        handle -> Filehandle: Getfh(BytesRes);
        listxattrs -> ListxattrsOk: Listxattrs(ListxattrsRes);
        lock -> Stateid: Lock(LockRes);
        open -> OpenOk: Open(OpenRes);
        read -> ReadOk: Read(ReadRes);
        readdir -> ReaddirOk: Readdir(ReaddirRes);
        secinfo -> SecinfoList: Secinfo | SecinfoNoName(SecinfoRes);
        setclientid -> ClientConfirmation: Setclientid(SetclientidRes);
        stateid -> Stateid: Close | Locku | OpenConfirm | OpenDowngrade(StateidRes);
        write -> WriteOk: Write(WriteRes);
    }

    #[track_caller]
    pub fn attrs(&self) -> Result<Attrs, Status> {
        self.fattr().map(|fattr| Attrs::decode(&fattr))
    }

    /// What `pick` takes from the last result that it accepts, provided that everything succeeded.
    #[track_caller]
    fn find<T>(&self, pick: impl Fn(&OpResult) -> Option<T>) -> Result<T, Status> {
        self.ok()?;
        match self.results.iter().rev().find_map(pick) {
            Some(value) => Ok(value),
            None => panic!("there is no such result in {:?}", self.results),
        }
    }
}
