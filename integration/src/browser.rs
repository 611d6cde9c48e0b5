//! Headless Chromium, through ChromeDriver.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::Path;
use std::process::Stdio;
use std::{env, thread};

use serde_json::{Value, json};

use crate::process::{print_log, read_log};
use crate::wait::poll;
use crate::{Host, PATIENCE, Process, Scratch, output_of, wait_until};

const DRIVER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9515));
const LAPTOP: (u32, u32) = (1366, 768);
const PHONE: (u32, u32) = (390, 844);

/// One window, on a host from which only the test's own network can be reached.
pub struct Browser {
    _driver: Process,
    host: Host,
    session: String,
    scratch: Scratch,
}

impl Browser {
    #[track_caller]
    pub fn on(host: &Host) -> Self {
        let scratch = Scratch::new();
        let log = File::create(scratch.join("log")).expect("cannot make a file");
        let mut command = host.command("chromedriver");
        command.arg(format!("--port={}", DRIVER.port()));
        command.env("HOME", scratch.path()).env("TMPDIR", scratch.path());
        let driver = Process::spawn(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log));
        let mut browser =
            Self { _driver: driver, host: host.clone(), session: "/session".into(), scratch };
        wait_until("ChromeDriver answers", || host.request(DRIVER, "GET /status", &[], "").is_ok());
        let arguments = [
            "--headless",
            // Hosts need root, for which Chromium has no sandbox.
            "--no-sandbox",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--hide-scrollbars",
            "--no-proxy-server",
            &format!("--window-size={},{}", LAPTOP.0, LAPTOP.1),
        ];
        let wanted = json!({
            "goog:chromeOptions": { "args": arguments },
            "goog:loggingPrefs": { "browser": "SEVERE" },
            "timeouts": { "script": PATIENCE.as_millis() as u64 },
        });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session =
            format!("/session/{}", session["sessionId"].as_str().expect("no session"));
        browser
    }

    #[track_caller]
    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    /// What the body of a function returns, which is given `arguments`.
    #[track_caller]
    pub fn run(&self, script: &str, arguments: &[&str]) -> Value {
        self.post("/execute/sync", json!({ "script": script, "args": arguments }))
    }

    /// What is to be seen of each element that matches, with a space for any run of white space.
    #[track_caller]
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = r"return [...document.querySelectorAll(arguments[0])]
            .map((it) => it.innerText.trim().replace(/\s+/g, ' '))";
        serde_json::from_value(self.run(script, &[selector])).expect("not a list of texts")
    }

    /// Returns when one of the [`texts`](Self::texts) contains `text`.
    #[track_caller]
    pub fn wait_for(&self, selector: &str, text: &str) {
        let look = || {
            // Each look costs the browser more than most conditions cost.
            thread::sleep(std::time::Duration::from_millis(50));
            self.texts(selector).iter().any(|it| it.contains(text)).then_some(())
        };
        let is_there = poll(PATIENCE, look).is_some();
        assert!(is_there, "no {selector} has {text:?} in {:?}", self.texts("body"));
    }

    /// Not by position, since the page may shift between finding that and pressing there.
    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.run("document.querySelector(arguments[0]).click()", &[selector]);
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.post(&format!("{}/value", self.element(selector)), json!({ "text": text }));
    }

    /// Those since the last call: exceptions, failed requests and breaches of the security policy.
    #[track_caller]
    pub fn errors(&self) -> Vec<String> {
        let log = self.post("/se/log", json!({ "type": "browser" }));
        log.as_array().into_iter().flatten().map(|it| it["message"].to_string()).collect()
    }

    /// With `TEST_SCREENSHOTS=DIR` in the environment, saves the page as `DIR/NAME-*.png`.
    pub fn photograph(&self, name: &str) {
        let Some(dir) = env::var_os("TEST_SCREENSHOTS") else { return };
        for (device, (width, height)) in [("phone", PHONE), ("laptop", LAPTOP)] {
            let metrics = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
            self.devtools("Emulation.setDeviceMetricsOverride", metrics);
            for scheme in ["dark", "light"] {
                let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
                self.devtools("Emulation.setEmulatedMedia", json!({ "features": features }));
                self.save_picture(&Path::new(&dir).join(format!("{name}-{device}-{scheme}.png")));
            }
        }
    }

    fn save_picture(&self, path: &Path) {
        let whole = json!({ "captureBeyondViewport": true });
        let (picture, text) =
            (self.devtools("Page.captureScreenshot", whole), self.scratch.join("png"));
        std::fs::write(&text, picture["data"].as_str().expect("no picture")).expect("cannot write");
        let png = File::create(path).expect("cannot make a file");
        output_of(std::process::Command::new("base64").arg("--decode").arg(text).stdout(png));
    }

    fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    #[track_caller]
    fn element(&self, selector: &str) -> String {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().and_then(|it| it.values().next()?.as_str());
        format!("/element/{}", id.expect("no such element"))
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let what = format!("POST {}{path}", self.session);
        let response = self.host.request(DRIVER, &what, &[], &body.to_string());
        let response = response.expect("ChromeDriver does not answer");
        assert_eq!(response.status, 200, "{what} {body}: {}", response.body);
        serde_json::from_str::<Value>(&response.body).expect("not JSON")["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if thread::panicking() {
            print_log("ChromeDriver", &read_log(&self.scratch.join("log")));
        }
    }
}
