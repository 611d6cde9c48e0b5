//! Finding servers through location maps, DNS and LDAP, and the cell through `/nfs`.

use std::fs;

use integration::{Cell, Dnsmasq, Network, Slapd, Version, binary, package_file, quote};

#[test]
fn the_client_follows_every_kind_of_reference_also_when_its_directory_is_down() {
    let network = Network::new();
    let directory = network.host("directory");
    let (mut dns, mut ldap) = (Dnsmasq::start(&directory, &[]), Slapd::start(&directory));
    let cell = Cell::on(network, 3, |daemon| daemon.resolving_with(&dns));
    let (admin, address) = (cell["a"].admin(), cell["c"].host.ipv4());
    for name in ["map", "txt", "ldap", "secure"] {
        cell["c"].promote(name, &format!("/real/{name}"));
    }
    let map = cell["a"].dir("etc").join("locations");
    fs::write(&map, "\u{feff}# saved on Windows\r\n\r\nkey\tC.Example.Test:/example/real/map\r\n")
        .unwrap();
    dns.restart(&[
        &format!("host-record=c.example.test,{address}"),
        &format!("host-record={},{}", Slapd::NAME, directory.ipv4()),
        "txt-record=txt.example.test,NFSv4,c.example.test,/example/real/txt,0,1",
        "srv-host=_nfs-domainroot._tcp.example.test,c.example.test,2049,0,1",
    ]);
    ldap.add(Slapd::BASE, "home", &["c.example.test:/example/real/ldap"]);
    ldap.add(Slapd::PRIVATE, "secret", &["c.example.test:/example/real/secure"]);
    let (ca, password) = (ldap.ca_file(), ldap.password_file());
    let bound = format!(
        "-b {} --ca-file {} -D {} -y {}",
        Slapd::PRIVATE,
        ca.display(),
        Slapd::READER,
        password.display()
    );
    for (at, reference) in [
        ("map", format!("file://{}/key", map.display())),
        ("txt", "dns://txt.example.test".into()),
        ("srv", "dns://_nfs-domainroot._tcp.example.test".into()),
        ("ldap", format!("ldap://{}/home -b {}", Slapd::NAME, Slapd::BASE)),
        ("secure", format!("ldaps://{}/secret {bound}", Slapd::NAME)),
        ("never", format!("ldap://{}/home -b {}", directory.ipv4(), Slapd::BASE)),
    ] {
        admin.run(&format!("mount --external '{reference}' /by/{at}"));
    }

    let client = cell.network.guest();
    let walk = || {
        client.mount(Version::V4_2, &cell["a"].source("/example/by"), "/mnt");
        let origins = client.run("cd /mnt; cat {map,txt,srv/real/txt,ldap,secure}/origin | xargs");
        assert_eq!(origins, "map on c txt on c txt on c ldap on c secure on c");
    };
    walk();
    client.run("umount --recursive /mnt");
    dns.stop();
    ldap.stop();
    walk();
    client.run("refused 'Input/output error' ls /mnt/never/; ls /mnt/txt/");
}

#[test]
fn autofs_finds_a_live_server_of_the_domain() {
    let mut cell = Cell::new(3);
    cell["c"].promote("data", "/data");
    let records = cell["a"].admin().run("dns-records example.test");
    let records =
        Vec::from_iter(records.lines().map(|line| match Vec::from_iter(line.split(' '))[..] {
            // The dead server comes first.
            [name, _, _, "SRV", _, weight, port, target] => format!(
                "srv-host={name},{target},{port},{},{weight}",
                u8::from(!target.starts_with('a'))
            ),
            [name, _, _, "A", address] => format!("host-record={name},{address}"),
            _ => panic!("unexpected record: {line}"),
        }));
    let dns = Dnsmasq::start(
        &cell.network.host("dns"),
        &Vec::from_iter(records.iter().map(String::as_str)),
    );
    cell["a"].daemon.kill();

    let mut client = cell.network.guest();
    client.never_reuse();
    let (dist, admin) =
        (quote(package_file("../dist/autofs")), client.give(&binary("glamour-admin")));
    client.run(&format!(
        "rm -f /etc/resolv.conf; echo {} >/etc/resolv.conf
         install {admin} /usr/local/bin/glamour-admin
         install -m 755 {dist}/auto.glamour /etc/
         install -m 644 -D -t /etc/auto.master.d {dist}/glamour.autofs
         modprobe autofs4; automount </dev/null &>/dev/null",
        quote(dns.resolv_conf()),
    ));
    assert_eq!(
        client.run("ls /nfs/example.test/; cat /nfs/example.test/data/origin"),
        "data\ndata on c"
    );
    client.run("refused 'No such file' ls /nfs/other.test/; refused 'No such file' ls '/nfs/x,suid -o.test/'");
    client.run("umount --recursive /nfs/example.test");
}
