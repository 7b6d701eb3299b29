//! Tells the tests whether their public data is there, so that those that lack it count as ignored.

fn main() {
    println!("cargo::rerun-if-env-changed=STEADYD_DATA");
    println!("cargo::rustc-check-cfg=cfg(has_data)");
    if std::env::var_os("STEADYD_DATA").is_some() {
        println!("cargo::rustc-cfg=has_data");
    }
}
