//! `--http`: the dashboard in a browser, the metrics, `/healthz`, and who may see them.

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;

use integration::wire::{Client, bytes};
use integration::{
    Browser, Cell, Daemon, Network, PATIENCE, Response, Server, package_file, wait_until,
};

use crate::{get, noise, put};

const PORT: u16 = 8049;
/// It has no slash, so that it can name a fileset.
const MARKUP: &str = r#""><img src=x onerror=alert(1)>&amp;"#;

fn cell_with_consoles(count: usize) -> Cell {
    Cell::on(Network::new(), count, |daemon| daemon.args(["--http", &format!("0.0.0.0:{PORT}")]))
}

fn address(server: &Server) -> SocketAddr {
    (server.host.ipv4(), PORT).into()
}

fn token(server: &Server) -> String {
    fs::read_to_string(server.daemon.state_dir().join("http-token")).unwrap().trim().into()
}

fn fetch(server: &Server, path: &str) -> Response {
    server.host.get(address(server), path, &[&format!("Authorization: Bearer {}", token(server))])
}

/// The value of a series, which is named as in the text.
fn value(metrics: &str, series: &str) -> Option<f64> {
    metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// The metrics, once they have all these lines.
#[track_caller]
fn metrics_with(server: &Server, lines: &[&str]) -> String {
    let mut metrics = String::new();
    wait_until(&format!("the metrics have {lines:?}"), || {
        metrics = fetch(server, "/metrics").body;
        lines.iter().all(|&wanted| metrics.lines().any(|line| line == wanted))
    });
    metrics
}

#[test]
fn the_dashboard_shows_a_migration_and_a_dead_server_and_markup_stays_text() {
    let mut cell = cell_with_consoles(3);
    let (admin, desk) = (cell["a"].admin(), cell.network.host("desk"));
    admin.run("create papers --on a --at /shared/papers");
    admin.run(&format!("create '{MARKUP}' --on b --at '/shared/{MARKUP}'"));
    admin.run("create home --on a --at /home");
    admin.run("place home b");
    let browser = Browser::on(&desk);
    browser.open(&format!("http://ann:{}@{}/", token(&cell["a"]), address(&cell["a"])));
    browser.wait_for("#health", "All is well.");
    browser.wait_for("#lag", "in the 2 locations compared");

    let mut client = desk.enter(|| Client::connect_reserved(cell["a"].daemon.address(), 1));
    client.owner.name = bytes("<script>alert(1)</script><b>bold</b>");
    client.establish().unwrap();
    let papers = client.lookup_path("/example/shared/papers").unwrap();
    put(&mut client, &papers, "thesis", noise(1, 2 << 20));
    wait_until("the client is among the busiest", || {
        (0..20).for_each(|_| _ = client.getattr(&papers).unwrap());
        browser.texts("#clients small") == ["<script>alert(1)</script><b>bold</b>"]
    });
    browser.wait_for("#namespace [data-fileset]", MARKUP);

    let chips = "[data-fileset=papers] .chip";
    assert_eq!(browser.texts(chips), ["a"]);
    let job = admin.begin("migrate papers c --hold");
    browser.wait_for("#jobs li:has(progress[value='1.000'])", "migrate papers c --hold");
    browser.wait_for("#jobs li:has(progress)", "2.0 MiB");
    browser.photograph("moving");
    admin.run(&format!("job cutover {job}"));
    wait_until("papers is shown on c", || browser.texts(chips) == ["c"]);
    browser.wait_for("#jobs .ended", "migrate papers c --hold done");

    cell["c"].daemon.kill();
    browser.wait_for("#health", "Server c is down. Fileset papers is not being served.");
    browser.wait_for("[data-server=c] .state", "down");
    browser.wait_for(chips, "c · down");
    browser.photograph("down");

    cell["b"].daemon.kill();
    browser.wait_for("#health", "The cell has no quorum. Servers b and c are down.");
    browser.click("[data-path='/shared']");
    browser.wait_for("#namespace .row", "shared 2 filesets 2 with problems");
    browser.type_into("#filter", "on:b IMG");
    assert_eq!(browser.texts("#namespace [data-fileset] .name"), [MARKUP]);
    assert_eq!(browser.texts("main img, main script, main b, #health img"), [""; 0]);
    // The page gets over a connection that the daemon has closed as idle.
    let errors = browser.errors();
    assert!(errors.iter().all(|it| it.contains(".json") && it.contains("net::ERR_")), "{errors:?}");

    // Only what is open is drawn.
    let many = "const tree = await import(location.origin + '/tree.js');
        const fileset = (_, it) => ({ name: `u${it}`, kind: 'managed', paths: [`/home/u${it}`], locations: [] });
        tree.setFilter('home');
        tree.setFilesets(Array.from({ length: 10000 }, fileset));
        const drawn = tree.tree('example');
        return [drawn.querySelectorAll('[data-fileset]').length, drawn.querySelector('.more').textContent]";
    assert_eq!(browser.run(many, &[]), serde_json::json!([25, "Show 100 more of 9,975"]));

    cell["a"].daemon.kill();
    browser.wait_for("#health", "Server a, which shows this, does not answer.");
}

#[test]
fn metrics_count_the_work_and_go_on_without_a_quorum() {
    let mut cell = cell_with_consoles(3);
    let admin = cell["a"].admin();
    admin.run("create data --on a --at /data");
    admin.run("create far --on c");
    admin.run(&format!("address add {}/24 --on a", Network::SPARE_IPV4));
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/data").unwrap();
    put(&mut client, &root, "f", noise(1, 5000));
    get(&mut client, &root, "f").unwrap();
    client.lookup(&root, "missing").unwrap_err();
    let job = admin.begin("migrate data b --hold");
    cell.wait_until_healthy();
    let metrics = metrics_with(
        &cell["a"],
        &[
            "glamour_cell_quorum 1",
            "glamour_clients 1",
            r#"glamour_cell_jobs{state="running"} 1"#,
            r#"glamour_cell_filesets{state="reachable"} 2"#,
            r#"glamour_locations{state="serving"} 1"#,
            r#"glamour_address_served{address="192.0.2.200"} 1"#,
        ],
    );
    for (series, expected) in [
        ("glamour_nfs_written_bytes_total", 5000.0),
        ("glamour_nfs_read_bytes_total", 5000.0),
        (r#"glamour_nfs_requests_total{operation="write"}"#, 1.0),
        (r#"glamour_nfs_request_errors_total{operation="lookup"}"#, 1.0),
        (r#"glamour_nfs_request_duration_seconds_bucket{le="+Inf",operation="write"}"#, 1.0),
        ("glamour_replication_lag_updates", 0.0),
    ] {
        assert_eq!(value(&metrics, series), Some(expected), "{series} in {metrics}");
    }
    assert!(value(&metrics, r#"glamour_pool_available_bytes{pool="default"}"#) > Some(0.0));
    assert!(metrics.ends_with("# EOF\n"));
    names_agree_with_the_rules_and_the_manual(&metrics);
    admin.run(&format!("job cancel {job}"));

    ["b", "c"].iter().for_each(|name| cell[name].daemon.kill());
    metrics_with(
        &cell["a"],
        &[
            "glamour_cell_quorum 0",
            r#"glamour_cell_server_up{server="a"} 1"#,
            r#"glamour_cell_server_up{server="c"} 0"#,
            r#"glamour_cell_filesets{state="unreachable"} 1"#,
        ],
    );
    assert_eq!(fetch(&cell["a"], "/healthz").body, "ok\n");
}

fn names_agree_with_the_rules_and_the_manual(metrics: &str) {
    let read = |path| fs::read_to_string(package_file(path)).unwrap();
    let (rules, manual) = (read("../dist/prometheus/alerts.yml"), read("../docs/monitoring.md"));
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("glamour_")) {
        assert!(metrics.contains(&format!("\n{name}")), "a rule uses {name}");
    }
    for line in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE glamour_")) {
        let name = line.split(' ').next().unwrap();
        assert!(manual.contains(&format!("`{name}")), "the manual lacks {name}");
    }
}

#[test]
fn off_loopback_all_but_healthz_needs_the_token() {
    let mut cell = cell_with_consoles(1);
    let (desk, server) = (cell.network.host("desk"), address(&cell["a"]));
    let file = cell["a"].daemon.state_dir().join("http-token");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let (right, wrong) =
        (format!("Authorization: Bearer {}", token(&cell["a"])), "Authorization: Bearer x");
    for path in ["/", "/main.js", "/cell.json", "/filesets.json", "/metrics"] {
        let statuses = [&[][..], &[wrong], &["Host: localhost"], &[&right]]
            .map(|headers| desk.get(server, path, headers).status);
        assert_eq!(statuses, [401, 401, 401, 200], "{path}");
    }
    assert!(desk.get(server, "/", &[]).head.contains("www-authenticate: basic"));
    assert!(
        desk.get(server, "/", &[&right])
            .head
            .contains("content-security-policy: default-src 'none';")
    );
    assert_eq!(desk.get(server, "/healthz", &[]).status, 200);
    assert_eq!(desk.get(server, "/../http-token", &[&right]).status, 404);
    assert_eq!(desk.request(server, "POST /cell.json", &[&right], "{}").unwrap().status, 405);

    // The rest of a request that is refused may still be on its way, which resets the connection.
    let long = format!("Cookie: {}", "x".repeat(200_000));
    assert!(desk.request(server, "GET /healthz", &[&long], "").map_or(true, |it| it.status == 431));
    let flooder = cell.network.host("flooder");
    let held =
        Vec::from_iter((0..300).map(|_| flooder.enter(|| TcpStream::connect(server)).unwrap()));
    held[299].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!((&held[299]).read(&mut [0]).unwrap(), 0);
    assert_eq!(desk.get(server, "/healthz", &[]).status, 200);

    cell["a"].daemon.restart();
    assert_eq!(desk.get(server, "/metrics", &[&right]).status, 200);
    assert!(!cell["a"].daemon.log().contains(&token(&cell["a"])));
}

#[test]
fn on_loopback_there_is_no_token_and_another_name_is_refused() {
    let network = Network::new();
    let (host, server) = (network.host("a"), SocketAddr::from((Ipv4Addr::LOCALHOST, PORT)));
    let daemon = Daemon::on(&host).args(["--http", &format!("localhost:{PORT}")]).start();
    assert!(!daemon.state_dir().join("http-token").exists());
    let statuses = [&[][..], &["Host: localhost:8049"], &["Host: rebound.example:8049"]]
        .map(|headers| host.get(server, "/cell.json", headers).status);
    assert_eq!(statuses, [200, 200, 403]);
    let second = Daemon::on(&host).without_listen().args(["--http", &server.to_string()]);
    assert!(second.refused().ends_with("or choose another address with --http"));
}

#[test]
fn healthz_fails_on_a_server_that_has_been_removed() {
    let cell = cell_with_consoles(2);
    cell["a"].admin().run("server remove b --yes");
    wait_until("b is unfit", || fetch(&cell["b"], "/healthz").status == 503);
    assert_eq!(fetch(&cell["b"], "/healthz").body, "removed from its cell\n");
    assert_eq!(["/cell.json", "/metrics"].map(|path| fetch(&cell["b"], path).status), [200; 2]);
}
