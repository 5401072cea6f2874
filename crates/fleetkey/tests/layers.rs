//! The top-level modules of this crate, and of `fleetkey-device`, import each other in one direction only.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

fn code(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| code(&entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// What follows each `prefix`: one name, or the first name of each item in braces.
fn names_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let names = code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').map(first_word).collect(),
        None => vec![first_word(rest)],
    });
    names.collect()
}

#[test]
fn no_modules_import_each_other() {
    check("fleetkey", "device");
    check("fleetkey-device", "visit");
}

/// `top` is known to build on `home`, which shows that the imports were found.
fn check(package: &str, top: &str) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(package).join("src");
    let root = code(&source.join("lib.rs"));
    let mut modules = names_after(&root, "mod ");
    modules.retain(|module| *module != "internal");
    let mut home_of = BTreeMap::new();
    for module in &modules {
        let exported = names_after(&root, &format!("pub use {module}::"));
        home_of.extend(exported.into_iter().chain([*module]).map(|name| (name, *module)));
    }

    let mut imports = BTreeMap::new();
    for module in modules {
        let (folder, file) = (source.join(module), source.join(format!("{module}.rs")));
        let code = code(if folder.is_dir() { &folder } else { &file });
        let used = names_after(&code, "crate::").into_iter().filter_map(|name| home_of.get(name));
        imports.insert(module, used.filter(|used| **used != module).collect::<BTreeSet<_>>());
    }
    assert!(imports[top].contains(&"home") && imports["home"].contains(&"relay"));

    // What is left once no module can be taken off the bottom holds a cycle.
    while let Some((&lowest, _)) =
        imports.iter().find(|(_, used)| used.iter().all(|used| !imports.contains_key(*used)))
    {
        imports.remove(lowest);
    }
    assert!(imports.is_empty(), "{imports:#?}");
}
