//! In this crate and in `fleetkey-device`, the modules of a folder import each other in one direction only.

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
    let crates = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut found = check(&crates.join("fleetkey/src"), "lib.rs", "crate::");
    found.extend(check(&crates.join("fleetkey-device/src"), "lib.rs", "crate::"));
    for known in ["device > home", "visit > home", "queries > answers", "ask > sync"] {
        assert!(found.contains(known), "the search for imports misses {known}");
    }
}

/// Checks the modules that `root` declares, which name each other after `prefix`, and then those in
/// their folders. Returns every import that it saw.
fn check(source: &Path, root: &str, prefix: &str) -> BTreeSet<String> {
    let root = code(&source.join(root));
    let mut modules = names_after(&root, "mod ");
    modules.retain(|module| !["internal", "tests"].contains(module));
    let mut home_of = BTreeMap::new();
    for module in &modules {
        let exported = ["use ", "use self::"].map(|start| format!("{start}{module}::"));
        let exported = exported.iter().flat_map(|start| names_after(&root, start));
        home_of.extend(exported.chain([*module]).map(|name| (name, *module)));
    }

    let (mut imports, mut found) = (BTreeMap::new(), BTreeSet::new());
    for module in modules {
        let (folder, file) = (source.join(module), source.join(format!("{module}.rs")));
        let code = code(if folder.is_dir() { &folder } else { &file });
        let used = names_after(&code, prefix).into_iter().filter_map(|name| home_of.get(name));
        let used: BTreeSet<_> = used.filter(|used| **used != module).collect();
        found.extend(used.iter().map(|used| format!("{module} > {used}")));
        imports.insert(module, used);
        if folder.is_dir() {
            found.extend(check(&folder, "mod.rs", "super::"));
        }
    }

    // What is left once no module can be taken off the bottom holds a cycle.
    while let Some((&lowest, _)) =
        imports.iter().find(|(_, used)| used.iter().all(|used| !imports.contains_key(*used)))
    {
        imports.remove(lowest);
    }
    assert!(imports.is_empty(), "{imports:#?}");
    found
}
