use crate::{OpResult, Status};

impl OpResult {
    /// The status with which every result begins.
    pub const fn status(&self) -> Status {
        match self {
            Self::Access(result) => result.discriminant(),
            Self::BindConnToSession(result) => result.discriminant(),
            Self::Close(result)
            | Self::Locku(result)
            | Self::OpenConfirm(result)
            | Self::OpenDowngrade(result) => result.discriminant(),
            Self::Commit(result) => result.discriminant(),
            Self::Copy(result) => result.discriminant(),
            Self::Create(result) => result.discriminant(),
            Self::CreateSession(result) => result.discriminant(),
            Self::ExchangeId(result) => result.discriminant(),
            Self::Getattr(result) => result.discriminant(),
            Self::Getfh(result) | Self::Getxattr(result) | Self::Readlink(result) => {
                result.discriminant()
            }
            Self::Link(result)
            | Self::Remove(result)
            | Self::Removexattr(result)
            | Self::Setxattr(result) => result.discriminant(),
            Self::Listxattrs(result) => result.discriminant(),
            Self::Lock(result) => result.discriminant(),
            Self::Lockt(result) => result.discriminant(),
            Self::Open(result) => result.discriminant(),
            Self::Read(result) => result.discriminant(),
            Self::Readdir(result) => result.discriminant(),
            Self::ReadPlus(result) => result.discriminant(),
            Self::Rename(result) => result.discriminant(),
            Self::Secinfo(result) | Self::SecinfoNoName(result) => result.discriminant(),
            Self::Seek(result) => result.discriminant(),
            Self::Sequence(result) => result.discriminant(),
            Self::Setattr(result) => result.status,
            Self::Setclientid(result) => result.discriminant(),
            Self::TestStateid(result) => result.discriminant(),
            Self::Write(result) => result.discriminant(),
            Self::Other(_, status) => *status,
        }
    }
}
