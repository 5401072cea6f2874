use std::path::Path;
use std::{env, fs};

#[test]
fn the_header_is_what_cbindgen_makes() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let builder =
        cbindgen::Builder::new().with_config(cbindgen::Config::from_root_or_default(root));
    let builder = builder.with_src(root.join("src/types.rs")).with_src(root.join("src/entry.rs"));
    let mut made = Vec::new();
    builder.generate().unwrap().write(&mut made);

    let path = root.join("include/fleetkey.h");
    if env::var_os("FLEETKEY_WRITE_HEADER").is_some() {
        fs::write(&path, &made).unwrap();
    }
    assert!(fs::read(path).unwrap() == made, "run this test again with FLEETKEY_WRITE_HEADER=1");
}
