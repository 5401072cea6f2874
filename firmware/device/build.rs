//! Passes the memory layout to the linker.

fn main() {
    // X-Wing keeps its keys and matrices on the stack.
    let stack_kb = if cfg!(feature = "xwing") { 44 } else { 12 };
    println!("cargo::rustc-link-arg=--defsym=STACK_BYTES={}", stack_kb * 1024);
    println!("cargo::rustc-link-arg=-Tlink.x");
    println!("cargo::rustc-link-arg=--icf=all");
    println!("cargo::rustc-link-search={}", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rerun-if-changed=memory.x");
}
