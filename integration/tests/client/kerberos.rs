//! RPCSEC_GSS, with MIT's KDC and the client's own `rpc.gssd`.

use integration::{Cell, Fault, Kdc, Network, PATIENCE};

const ADDRESS: &str = Network::SPARE_IPV4;
const MOUNTS: [(&str, &str); 3] = [("krb5", "4.0"), ("krb5i", "4.1"), ("krb5p", "4.2")];

#[test]
fn every_flavour_works_across_a_referral_and_a_failover_and_only_with_a_ticket() {
    let network = Network::new();
    let centre = network.host("kdc");
    // The servers get the addresses that follow.
    let own =
        (1..=3).map(|step| std::net::Ipv4Addr::from(u32::from(centre.ipv4()) + step).to_string());
    let kdc = Kdc::start(&centre, &Vec::from_iter(own.chain([ADDRESS.into()])));
    let lease = 5 * PATIENCE.as_secs() as u32;
    let mut cell = Cell::on(network, 3, |it| {
        kdc.enrol_server(it).lease(lease).args(["--id-domain", "example.test"])
    });
    cell.replicate("home", "a b c");
    let allow = |flavours| format!("allow={}(sec={flavours})", Network::IPV4_SUBNET);
    for command in [
        "create far --on c --at /home/far",
        "create behind --on c --at /home/behind",
        &format!("set home {}", allow("krb5p:krb5i:krb5")),
        &format!("set far {}", allow("krb5p")),
        &format!("set behind redirect=forward {}", allow("krb5i")),
        &format!("address add {ADDRESS}/24 --on a"),
    ] {
        cell["a"].admin().run(command);
    }
    let mut guest = cell.network.guest();
    kdc.enrol_client(&mut guest);
    guest.run(&format!(
        "refused '' mount -t nfs4 -o retry=0,sec=sys {ADDRESS}:/example/home /mnt
         echo ann | as 1001 kinit ann; seq 50000 >numbers; chmod 755 ."
    ));
    let mut processes = MOUNTS.map(|(flavour, version)| {
        let (at, options) = (format!("/mnt/{flavour}"), format!("vers={version},sec={flavour},timeo=6000"));
        guest.mount_with(&options, &format!("{ADDRESS}:/example/home"), &at);
        guest.run(&format!(
            "cd {at}; as 1001 cp /run/test/numbers {flavour}; forget; as 1001 cmp /run/test/numbers {flavour}
             refused denied as 1002 cat {flavour}"
        ));
        let mut process = guest.python();
        process.run(&format!("os.setuid(1001); f = os.open('{at}/{flavour}', os.O_RDWR); lock(f)"));
        process
    });

    guest.mount_with("vers=4.1,nosharecache", &format!("{ADDRESS}:/example/home"), "/mnt/any");

    // The ticket says who calls, and the server's name service in which groups.
    guest.run(
        r#"cd /mnt/krb5i; echo ghost | as 1002 kinit ghost
         as 1001 chgrp staffers krb5i; as 1001 chmod 640 krb5i; as 1002 touch ghost; forget
         same "$(stat -c %U:%G krb5i) $(stat -c %u ghost)" 'ann:staffers 65534'
         refused denied as 1002:1500 cat krb5i
         refused 'not permitted' as 1001 touch far/f
         as 1001 touch ../any/far/f behind/f
         same "$(as 1001 stat -c %u ../any/far/f behind/f)" $'1001\n1001'"#,
    );
    let referred = guest.run("grep ' /mnt/any/far ' /proc/mounts");
    assert!(
        referred.contains("sec=krb5p")
            && referred.contains(&format!(",addr={}", cell["c"].host.ipv4())),
        "{referred}"
    );

    cell.inflict(Fault::Kill, "a");
    for process in &mut processes {
        process.run("os.pwrite(f, b'after', 0); os.fsync(f)");
    }
    let mut rival = guest.python();
    rival.run("os.setuid(1001); f = os.open('/mnt/krb5i/krb5p', os.O_RDWR)");
    assert_eq!(
        (rival.errno("lock(f)"), rival.run("os.read(f, 5)")),
        ("EAGAIN".into(), "b'after'".into())
    );
}
