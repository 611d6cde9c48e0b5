//! No command's JSON loses a field.

use std::collections::BTreeSet;
use std::{env, fs};

use integration::{package_file, wait_until};
use serde_json::Value;

use super::populated;

/// Adds `PATH: TYPE` for each value, and `PATH` alone for each field.
fn describe(path: &str, value: &Value, lines: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(fields) => {
            return fields
                .iter()
                .for_each(|(key, it)| describe(&format!("{path}.{key}"), it, lines));
        }
        Value::Array(items) => {
            items.iter().for_each(|it| describe(&format!("{path}[]"), it, lines));
            ": array"
        }
        Value::Null => "",
        Value::Bool(_) => ": boolean",
        Value::Number(_) => ": number",
        Value::String(_) => ": string",
    };
    lines.extend([path.into(), format!("{path}{kind}")]);
}

/// With `KEEP_JSON=FILE`, it writes what this version has, for the list to be extended.
#[test]
fn no_command_loses_a_field_of_its_json() {
    let (cell, mut found) = (populated(), BTreeSet::new());
    let admin = cell["a"].admin();
    let mut note = |line: &str| {
        let value = serde_json::from_slice(&admin.attempt(&format!("--json {line}")).stdout);
        let name = line.split(" --").next().unwrap();
        describe(&format!("{name} -> "), &value.unwrap_or_else(|_| panic!("{line}")), &mut found);
        found.clone()
    };
    [
        "snapshot home@tuesday",
        "release copy",
        "check",
        "server invite",
        "admin add bob",
        "set trial locations=2",
    ]
    .into_iter()
    .for_each(|line| _ = note(line));
    let looks = "status,list,show home,show copy,show lone,whereis /home/lone,clients,top,doctor,server list,\
        pool list,admin list,job list,job show 1,schedule list,address list,policy show,autocreate list,\
        balance --dry-run,dns-records example.test,cell list";
    let pinned = fs::read_to_string(package_file("compatibility/json.txt")).unwrap();
    let (mut client, mut missing) = (cell["a"].wire_client(), Vec::new());
    wait_until("every field has shown", || {
        client.lookup_path("/example/home/small").unwrap();
        let found = looks.split(',').map(&mut note).last().unwrap();
        if let Some(path) = env::var_os("KEEP_JSON") {
            let is_bare =
                |line: &&String| !found.iter().any(|it| it.starts_with(&format!("{line}: ")));
            fs::write(
                path,
                String::from_iter(found.iter().filter(is_bare).map(|it| format!("{it}\n"))),
            )
            .unwrap();
        }
        let still = Vec::from_iter(pinned.lines().filter(|it| !found.contains(*it)));
        if still != std::mem::replace(&mut missing, still.clone()) {
            eprintln!("missing: {still:#?}");
        }
        still.is_empty()
    });
}
