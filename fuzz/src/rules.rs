//! Any bytes as an export rule, an id map, a placement rule, or a mode and an ACL.

use fileset::acl::{Acl, Party, Who};
use nfs4d::{IdMap, Rule, Rules};

use crate::reparse;

pub fn run(input: &[u8]) {
    if let Ok(text) = str::from_utf8(input) {
        let rules = Vec::from_iter(text.lines().filter_map(reparse::<Rule>));
        rules.iter().for_each(|rule| _ = rule.first_host());
        let sets = Vec::from_iter(rules.chunks(2).map(|it| Rules::new(it.into())));
        Rules::union(sets.iter()).admit_only_loopback();
        reparse::<IdMap>(text);
        reparse::<celldb::Placement>(text);
    }
    if let Some((&mode, list)) = input.split_first_chunk() {
        let mode = u32::from(u16::from_be_bytes(mode));
        for acl in Acl::all_from(list, mode & 0o7777, mode > 0o7777) {
            assert_eq!(Acl::from_stored(&acl.to_stored()), Ok(acl));
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "192.0.2.7/24(rw, root_squash,sync)\n192.0.2.0/255.255.255.0()\n127.0.0.1",
        "[2001:DB8::]/32(ro,insecure,no_root_squash,no_all_squash,secure,no_subtree_check)",
        "::ffff:192.0.2.7(sec=sys:none,xprtsec=none:tls:mtls)",
        "::1(manage_gids,sec=krb5p:krb5:krb5i)\n::/0(all_squash,anonuid=5,anongid=6)",
        "1000:5000:10, 7:8 8:7,4294967290:20:4",
        ">1.5TiB:slow",
        ">500MB:slow",
        "*.iso:slow",
    ];
    let tags = [0x01, 0x02, 0x04, 0x08, 0x10, 0x20];
    let posix = [vec![2, 0, 0, 0], tags.map(|tag| [tag, 0, 5, 0, 9, 0, 0, 0]).concat()].concat();
    let converted = Acl::all_from(&posix, 0o750, true).into_iter();
    let mut lists = Vec::from_iter(converted.map(|acl| acl.to_stored()));
    let named = Acl::decode(&mut &lists[0][..], |_, _| Some(Who::Named(Party::User, 1))).unwrap();
    lists.extend([named.encode(|_, _| Ok::<_, ()>("ann@example".into())).unwrap(), posix]);
    let with_modes =
        |list: &Vec<u8>| [[0x01, 0xa0], [0x41, 0xed]].map(|mode| [&mode, &list[..]].concat());
    lists.iter().flat_map(with_modes).chain(texts.map(Vec::from)).collect()
}
