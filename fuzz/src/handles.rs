//! Any bytes as a filehandle, and as the contents of a token for joining a cell.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use fileset::{Handle, HandleKey, SealedHandle};
use peer::Token;

use crate::reparse;
use crate::rig::KEY;

const FIELD_BYTES: usize = 32;
pub(crate) const INVITATION: &[u8] =
    b"cell id.the fingerprint of the authoritya 16-byte secretexample/192.0.2.1:2050,[::1]:7,a";

pub(crate) fn run(input: &[u8]) {
    if let Some(sealed) = SealedHandle::parse(input) {
        assert_eq!(sealed.open(&HandleKey([8; 32])), None);
        let genuine = with_mac(&input[..FIELD_BYTES]);
        assert_eq!(sealed.open(&KEY).is_some(), input == genuine);
        let handle: Handle = SealedHandle::parse(&genuine).unwrap().open(&KEY).unwrap();
        assert_eq!(handle.fileset, sealed.claimed_fileset());
        assert_eq!(handle.seal(&KEY).as_bytes(), genuine);
    }
    reparse::<Token>(&token(input));
    reparse::<Token>(&String::from_utf8_lossy(input));
}

fn with_mac(fields: &[u8]) -> Vec<u8> {
    [fields, &blake3::keyed_hash(&KEY.0, fields).as_bytes()[..16]].concat()
}

/// With a good checksum.
pub(crate) fn token(contents: &[u8]) -> String {
    let checked = [contents, &blake3::hash(contents).as_bytes()[..4]].concat();
    format!("glamour1-{}", URL_SAFE_NO_PAD.encode(checked))
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let handle = with_mac(&[0, 0, 0, 1].repeat(FIELD_BYTES / 4));
    assert!(SealedHandle::parse(&handle).is_some() && token(INVITATION).parse::<Token>().is_ok());
    vec![handle, INVITATION.into(), token(INVITATION).into()]
}
