//! What `nfs4-proto`, whose tests run generated code, does not show.

use xdrgen::generate;

#[track_caller]
fn assert_generates(description: &str, fragments: &[&str]) {
    let rust = generate(description).unwrap();
    for fragment in fragments {
        assert!(rust.contains(fragment), "no `{fragment}` in:\n{rust}");
    }
}

#[test]
fn numbers_are_decimal_hexadecimal_octal_or_named() {
    assert_generates(
        "const A = 10; const B = 0x10; const C = 010; const D = B;",
        &["A: u32 = 10;", "B: u32 = 16;", "C: u32 = 8;", "D: u32 = 16;"],
    );
}

#[test]
fn a_bound_is_checked_through_aliases_and_containers() {
    assert_generates(
        "typedef string name<9>; typedef name alias; struct s { alias all<3>; alias *one; };",
        &["input.array(3, |input| input.string(9))", "input.optional(|input| input.string(9))"],
    );
}

#[test]
fn an_alias_of_a_list_is_still_a_list() {
    assert_generates(
        "struct node { int v; node *next; }; typedef node *chain; struct s { chain c; };",
        &["pub type Chain = Vec<Node>;", "out.put_list(&self.c)", "c: input.list()?"],
    );
}

#[test]
fn labels_may_share_an_arm() {
    assert_generates(
        "enum e { A = 0, B_C = 1 }; union u switch (e e) { case A: case B_C: hyper x; };",
        &["    A(i64),", "    BC(i64),"],
    );
}

#[test]
fn a_field_may_be_named_like_a_rust_keyword() {
    assert_generates("struct s { int type; };", &["pub r#type: i32", "&self.r#type"]);
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    let preamble = "/* two\nlines */ enum e { A = 0, OTHER = 1 };\nstruct n { int v; n *next; };\n";
    let cases = [
        ("/* open", "never ends"),
        ("const A = -1;", "unexpected character `-`"),
        ("const A = 4294967296;", "32-bit"),
        ("struct s { int a }", "expected `;`, found `}`"),
        ("struct s { int a;", "ends inside"),
        ("struct s { };", "needs a field"),
        ("struct s { float a; };", "`float` is not a type"),
        ("struct s { int a; s inner<>; };", "`s` is not a type"),
        ("struct s { int a; s *left; s *right; };", "only in its last field"),
        ("struct s { int a; int a; };", "two fields"),
        ("struct s { int a[2]; };", "fixed length"),
        ("struct s { opaque a[0]; };", "cannot be zero"),
        ("struct s { opaque a<MAX>; };", "`MAX` is neither"),
        ("struct s { n head; };", "through a pointer"),
        ("typedef n *chain; typedef chain chains<>;", "wrap this linked list"),
        ("typedef int e;", "defined twice"),
        ("enum f { A = 0, B = 0 };", "repeats"),
        ("union u switch (int i) { case A: void; };", "switch on an enum"),
        ("union u switch (e e) { case B: void; };", "not a label"),
        ("union u switch (e e) { case A: void; case A: void; };", "two cases"),
        ("union u switch (e e) { case OTHER: void; default: void; };", "both `Other`"),
    ];
    for (mistake, cause) in cases {
        let message = generate(&format!("{preamble}{mistake}\n")).unwrap_err().to_string();
        assert!(message.starts_with("line 4: ") && message.contains(cause), "{mistake}: {message}");
    }
}
