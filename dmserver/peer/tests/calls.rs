//! Who gets through, over real sockets.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use peer::*;
use serde::{Deserialize, Serialize};

const TIMEOUT: Duration = Duration::from_secs(30);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Serialize, Deserialize)]
struct WhoAmI;

impl Message for WhoAmI {
    const PROCEDURE: u32 = 1;
    type Reply = Option<Fingerprint>;
}

struct Mirror(Gate);

impl Handler for Mirror {
    fn gate(&self, _cell: u64) -> Option<Gate> {
        Some(self.0.clone())
    }

    fn handle(&self, caller: Caller, call: &Incoming) -> Reply {
        call.answer(|WhoAmI| Ok(if let Caller::Remote { key, .. } = caller { key } else { None }))
    }
}

fn with_server(authority: &Authority, own: &Credential, test: impl FnOnce(Address)) {
    let (runtime, state) = (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string().parse().unwrap();
    let handler = Arc::new(Mirror(Gate::new(authority, own).unwrap()));
    runtime
        .block_on(async { serve(handler, vec![listener], bind_local(state.path()).unwrap()) })
        .unwrap();
    test(address);
}

fn server(authority: &Authority) -> Credential {
    authority.certify_server(&PrivateKey::generate().unwrap()).unwrap()
}

fn admin(authority: &Authority, issued: SystemTime) -> Credential {
    let own = server(authority);
    let certificate = authority.certify_admin(&own.key.public().unwrap(), issued).unwrap();
    Credential { certificate, ..own }
}

fn key(credential: &Credential) -> Option<Fingerprint> {
    Some(credential.key.public().unwrap().fingerprint())
}

fn call(
    address: &Address,
    credential: &Credential,
    expected: Option<Fingerprint>,
) -> Result<Option<Fingerprint>, CallError> {
    Link::remote(address.clone(), credential, expected).unwrap().call(&WhoAmI, TIMEOUT)
}

#[test]
fn a_server_learns_its_callers_key_and_refuses_an_expired_certificate() {
    let (authority, now) = (Authority::generate(1).unwrap(), SystemTime::now());
    let (own, other) = (server(&authority), server(&authority));
    let [early, expired] =
        [now + DAY * 30, now - DAY * 366].map(|issued| admin(&authority, issued));
    with_server(&authority, &own, |address| {
        assert_eq!(call(&address, &other, key(&own)).unwrap(), key(&other));
        assert_eq!(
            Link::anonymous(address.clone(), authority.anchor())
                .unwrap()
                .call(&WhoAmI, TIMEOUT)
                .unwrap(),
            None
        );
        assert_eq!(call(&address, &early, None).unwrap(), key(&early));
        assert!(matches!(call(&address, &expired, None), Err(CallError::Lost(..))));
        assert!(matches!(call(&address, &other, key(&other)), Err(CallError::Unreachable(..))));
    });
}

#[test]
fn nothing_is_sent_to_another_authoritys_server_or_to_an_administrator() {
    let ([real, fake], now) =
        ([1, 1].map(|cell| Authority::generate(cell).unwrap()), SystemTime::now());
    for (authority, own) in
        [(&fake, server(&fake)), (&real, server(&fake)), (&real, admin(&real, now))]
    {
        with_server(authority, &own, |address| {
            assert!(matches!(
                call(&address, &server(&real), None),
                Err(CallError::Unreachable(..))
            ));
        });
    }
}
