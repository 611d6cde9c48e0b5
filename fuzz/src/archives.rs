//! Any bytes as a tar archive to load, with good checksums in what looks like a header.

use std::cell::RefCell;

use fileset::archive::{dump, load};
use tar::{EntryType, Header};

use crate::Kept;
use crate::pool::{MAIN, Pool, furnish};

const BLOCK_BYTES: usize = 512;

thread_local!(static POOL: RefCell<Kept<Pool>> = const { RefCell::new(Kept::NOTHING) });

pub fn run(input: &[u8]) {
    let mut archive = input.to_vec();
    for block in archive.as_chunks_mut::<BLOCK_BYTES>().0 {
        let mut header = Header::from_byte_slice(block).clone();
        if header.as_ustar().is_some() || header.as_gnu().is_some() {
            header.set_cksum();
            *block = *header.as_bytes();
        }
    }
    POOL.with_borrow_mut(|kept| {
        drop(load(&*kept.get(200, retire).store(), &|_| Ok(false), &mut &archive[..]));
    });
}

/// Whatever has been loaded can be dumped, and loaded again.
fn retire(pool: Pool) {
    pool.assert_sound();
    let copy = Pool::default();
    copy.storage.set_quota(MAIN, None).unwrap();
    load(&*copy.store(), &|_| Ok(false), &mut &dumped(&pool)[..]).unwrap();
}

fn dumped(pool: &Pool) -> Vec<u8> {
    let mut archive = Vec::new();
    dump(&*pool.store(), &|_| false, &mut archive).unwrap();
    archive
}

pub fn seeds() -> Vec<Vec<u8>> {
    let pool = Pool::default();
    furnish(&*pool.store());
    let pax = |kind, pairs: &[&str]| {
        let records = pairs.iter().map(|pair| format!("{} {pair}\n", pair.len() + 4));
        [member(kind, String::from_iter(records).as_bytes()), member(b'0', b"data")].concat()
    };
    let others = [
        pax(b'g', &["mtime=-1.25", "uid=1000"]),
        pax(
            b'x',
            &[
                "path=a/b/c",
                "atime=7.5",
                "size=04",
                "SCHILY.xattr.user.a%3D=b",
                "SCHILY.acl.access=x",
            ],
        ),
        pax(b'x', &["GNU.sparse.size=9000", "GNU.sparse.map=0,2,8000,2"]),
        pax(b'x', &["GNU.sparse.size=90", "GNU.sparse.offset=9", "GNU.sparse.numbytes=4"]),
        [member(b'L', b"long/name\0"), member(b'K', b"target\0"), member(b'2', b"")].concat(),
        b"V013456D".map(|kind| member(kind, b"")).concat(),
        member(b'S', b"data"),
    ];
    let ended = others.map(|members| [members, vec![0; BLOCK_BYTES]].concat());
    ended.into_iter().chain([dumped(&pool)]).collect()
}

fn member(kind: u8, data: &[u8]) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.set_path(format!("m{kind}")).unwrap();
    header.set_link_name("m48").unwrap();
    header.set_entry_type(EntryType::new(kind));
    header.set_size(data.len() as u64);
    header.set_mode(0o644);
    header.set_uid(7);
    header.set_gid(7);
    let gnu = header.as_gnu_mut().unwrap();
    gnu.set_device_major(1);
    gnu.set_device_minor(3);
    gnu.set_real_size(9000);
    gnu.sparse[0].set_offset(4096);
    gnu.sparse[0].set_length(data.len() as u64);
    let mut member = [header.as_bytes(), data].concat();
    member.resize(member.len().next_multiple_of(BLOCK_BYTES), 0);
    member
}
