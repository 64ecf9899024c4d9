//! Without the IETF's test messages, their test is reported as ignored.

fn main() {
    println!("cargo::rerun-if-env-changed=SIP_CORPUS");
    println!("cargo::rustc-check-cfg=cfg(has_sip_corpus)");
    if std::env::var_os("SIP_CORPUS").is_some_and(|folder| !folder.is_empty()) {
        println!("cargo::rustc-cfg=has_sip_corpus");
    }
}
