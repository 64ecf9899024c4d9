//! Each target takes any bytes, and panics if trim breaks a promise over them.

mod control;
mod ng;
mod roaming;
mod sdp;
mod sip;

/// Returns whether the input was understood, which shows that a seed reaches more than the first
/// check.
pub type Target = fn(&[u8]) -> bool;

pub const TARGETS: [(&str, Target); 5] = [
    ("sip", sip::run),
    ("sdp", sdp::run),
    ("control", control::run),
    ("ng", ng::run),
    ("roaming", roaming::run),
];

/// The pieces of `input` between lines that hold only `====`.
fn parts(input: &[u8]) -> Vec<Vec<u8>> {
    let lines: Vec<&[u8]> = input.split_inclusive(|byte| *byte == b'\n').collect();
    lines.split(|line| *line == b"====\n").map(<[&[u8]]>::concat).collect()
}

fn replaced(text: &[u8], from: &str, to: &str) -> Vec<u8> {
    let mut out = Vec::new();
    let mut rest = text;
    while let [first, tail @ ..] = rest {
        if let Some(after) = rest.strip_prefix(from.as_bytes()) {
            out.extend(to.bytes());
            rest = after;
        } else {
            out.push(*first);
            rest = tail;
        }
    }
    out
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_seed_is_understood_and_breaks_nothing() {
        for (name, run) in super::TARGETS {
            let seeds =
                std::fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            seeds
                .flatten()
                .for_each(|seed| assert!(run(&std::fs::read(seed.path()).unwrap()), "{seed:?}"));
        }
    }
}
