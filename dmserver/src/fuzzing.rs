//! The types of all messages, most of them private, for `fuzz/`.

use peer::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::messages::{Appraise, Consignment, Forward, Ping};
use crate::{Advance, AwaitServed, GetActivity, GetDetails, OpenStream, addresses, replicated};

pub trait Catalog {
    fn json<M: Message>(&mut self);

    fn postcard<T: Serialize + DeserializeOwned>(&mut self);
}

pub fn list_messages(catalog: &mut impl Catalog) {
    catalog.json::<Ping>();
    catalog.json::<AwaitServed>();
    catalog.json::<GetDetails>();
    catalog.json::<OpenStream>();
    catalog.json::<Advance>();
    catalog.json::<Forward>();
    catalog.json::<Consignment>();
    catalog.json::<Appraise>();
    catalog.json::<GetActivity>();
    catalog.json::<crate::GetCheckup>();
    catalog.json::<crate::GetHotSpot>();
    catalog.json::<crate::patches::GetPatch>();
    catalog.json::<crate::GetPositions>();
    catalog.json::<crate::GetRecentLoad>();
    catalog.json::<crate::GetUse>();
    addresses::list_messages(catalog);
    replicated::list_messages(catalog);
}
