//! A description as lines, for the flags that edit it. Bytes that are not UTF-8 stay as they are.

use bytes::Bytes;

/// The session's own lines, or those of one media section.
#[derive(Default)]
pub struct Section {
    lines: Vec<Vec<u8>>,
}

pub struct Text {
    pub session: Section,
    pub media: Vec<Section>,
    line_end: &'static str,
}

fn after<'a>(line: &'a [u8], prefix: &str) -> Option<&'a str> {
    str::from_utf8(line.strip_prefix(prefix.as_bytes())?).ok()
}

impl Section {
    /// What follows `prefix`, in each line that has it.
    pub fn values(&self, prefix: &str) -> impl Iterator<Item = &str> {
        self.lines.iter().filter_map(move |line| after(line, prefix))
    }

    pub fn value(&self, prefix: &str) -> Option<&str> {
        self.values(prefix).next()
    }

    /// A word of the `m=` line: the kind, the port, the transport, and then the formats.
    pub fn media_field(&self, at: usize) -> Option<&str> {
        self.value("m=")?.split_ascii_whitespace().nth(at)
    }

    /// Whether it is a media section that carries RTP and is not disabled.
    pub fn carries_rtp(&self) -> bool {
        self.media_field(1) != Some("0")
            && self.media_field(2).is_some_and(|transport| transport.contains("RTP/"))
    }

    pub fn push(&mut self, line: String) {
        self.lines.push(line.into_bytes());
    }

    /// Removes the lines that start with `prefix`, and whose rest is `unwanted`.
    pub fn remove(&mut self, prefix: &str, unwanted: impl Fn(&str) -> bool) {
        self.lines.retain(|line| {
            !line
                .strip_prefix(prefix.as_bytes())
                .is_some_and(|rest| unwanted(&String::from_utf8_lossy(rest)))
        });
    }

    /// Changes what follows `prefix`, wherever `change` gives something else for it.
    pub fn replace(&mut self, prefix: &str, mut change: impl FnMut(&str) -> Option<String>) {
        for line in &mut self.lines {
            if let Some(new) = line
                .strip_prefix(prefix.as_bytes())
                .and_then(|rest| change(&String::from_utf8_lossy(rest)))
            {
                *line = format!("{prefix}{new}").into_bytes();
            }
        }
    }
}

impl Text {
    pub fn split(bytes: &[u8]) -> Self {
        let line_end = if bytes.contains(&b'\r') { "\r\n" } else { "\n" };
        let mut text = Self { session: Section::default(), media: Vec::new(), line_end };
        let lines =
            bytes.split(|byte| *byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
        for line in lines.filter(|line| !line.is_empty()) {
            if line.starts_with(b"m=") {
                text.media.push(Section::default());
            }
            text.media.last_mut().unwrap_or(&mut text.session).lines.push(line.to_vec());
        }
        text
    }

    pub fn sections(&mut self) -> impl Iterator<Item = &mut Section> {
        [&mut self.session].into_iter().chain(&mut self.media)
    }

    pub fn join(&self) -> Bytes {
        let lines =
            [&self.session].into_iter().chain(&self.media).flat_map(|section| &section.lines);
        lines.flat_map(|line| line.iter().chain(self.line_end.as_bytes())).copied().collect()
    }
}
