//! Any bytes as what refers to something: a filehandle, a token, a name or a reference string, and
//! what a map, DNS or LDAP gives for one.

use locate::{Reference, Target};
use names::{CellPath, Host, Label, Selection};

use crate::{handles, reparse};

pub fn run(input: &[u8]) {
    handles::run(input);
    let mut found = Vec::from_iter(locate::read_txt(input.split(|&byte| byte == 0)));
    locate::read_search(input);
    if let Ok(text) = str::from_utf8(input) {
        reparse::<Reference>(text);
        reparse::<Target>(text);
        reparse::<Host>(text);
        reparse::<Label>(text);
        reparse::<CellPath>(text);
        reparse::<Selection>(text);
        reparse::<peer::Address>(text);
        reparse::<celldb::Cidr>(text);
        found.extend(locate::read_map(text));
    }
    found.into_iter().for_each(|it| assert_eq!(it.to_string().parse(), Ok(it)));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        " Server://NFS.Example:/a b/\r\n",
        "server://[2001:DB8::1]:/",
        "file:///etc/my maps/Home",
        "dns://User.Example.",
        "ldap://A,[::1]:1389/k  -p 10\t-b dc=x",
        "ldap://a/\"k l\" -y /p -Z -D 'cn=m \\' n' -ZZ",
        "LDAPS://a/k/l --ca-file /ca",
        "ldap://x:y@a/k -w z",
        "# c \\\nk -ro B,a:/x \\\n\t[::1]:/y # c\n\nother c:/\n\u{feff}k d:\"/My Files\"",
        "NFSv4 s /p 1 2",
        "NFSv4\0s\0/a b\x001\x002",
        "home@mönday",
        "/a/./b//c",
        "192.0.2.1:2050",
        "[2001:db8::50]/64",
    ];
    let search = search();
    assert_eq!(locate::read_search(&search), Some(vec![b"h:/p".into()]));
    texts.map(Vec::from).into_iter().chain([search]).chain(handles::seeds()).collect()
}

/// An entry, and the end of the search.
fn search() -> Vec<u8> {
    let ber =
        |tag: u8, parts: &[&[u8]]| [vec![tag, parts.concat().len() as u8], parts.concat()].concat();
    let text = |text: &str| ber(4, &[text.as_bytes()]);
    let attribute = ber(0x30, &[&text("a"), &ber(0x31, &[&text("h:/p")])]);
    let entry = ber(0x64, &[&text("cn=k"), &ber(0x30, &[&attribute])]);
    let done = ber(0x65, &[&[10, 1, 0], &text(""), &text("done")]);
    [entry, done].map(|it| ber(0x30, &[&[2, 1, 1], &it])).concat()
}
