//! Appends whole lines to a file that another program may rename, compress, copy or truncate at any
//! moment.
//!
//! The file is opened for each write and leased for its duration, so nobody can open it between our
//! look and our write.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use sip_control::time::Time;

/// logrotate makes the new file itself just after renaming the old one, and complains if it is
/// there already.
const CREATION_DELAY: Duration = Duration::from_millis(250);
/// How long `copytruncate` may take. Whoever has the file open for writing longer than that is not
/// rotating it.
const COPY_TIMEOUT: Duration = Duration::from_secs(30);
/// From Linux's `asm-generic/fcntl.h`.
const F_SETSIG: libc::c_int = 10;

pub struct RotatedFile {
    path: PathBuf,
    /// A pipe or a terminal stays open.
    stream: Option<File>,
    missing_since: Option<Time>,
    /// Since when another process has had it open for writing.
    shared_since: Option<Time>,
    /// An earlier run, or a write that could not be undone, may have left a line unfinished.
    may_be_torn: bool,
}

pub struct Appended {
    /// The bytes of the whole lines that the file has taken. Zero without a fault means that it is
    /// being rotated.
    pub length: usize,
    pub fault: Option<io::Error>,
}

fn open(path: &Path, creates: bool) -> io::Result<File> {
    File::options().read(true).append(true).create(creates).mode(0o640).open(path)
}

/// False if another process has the file open in a way that the lease forbids. It lasts until the
/// file is closed.
fn lease(file: &File, kind: libc::c_int) -> bool {
    // SAFETY: both calls take only integers, and the descriptor is open. Whoever opens the file
    // meanwhile causes a signal, which must be one that is ignored by default.
    let outcome = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG);
        libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind)
    };
    // Without leases, as on another user's file, nothing shows a copy.
    outcome == 0 || io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock
}

fn has_writer(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| !lease(&file, libc::F_RDLCK))
}

fn ends_within_line(file: &File) -> bool {
    let mut last = [b'\n'];
    let end = file.metadata().ok().and_then(|metadata| metadata.len().checked_sub(1));
    end.is_some_and(|end| file.read_exact_at(&mut last, end).is_ok() && last != [b'\n'])
}

impl RotatedFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = open(path, true)?;
        let is_regular = file.metadata()?.is_file();
        let stream = Some(file).filter(|_| !is_regular);
        // A writer that was there before us is no rotation.
        let shared_since = (is_regular && has_writer(path)).then_some(Time::ZERO);
        Ok(Self {
            path: path.to_owned(),
            stream,
            missing_since: None,
            shared_since,
            may_be_torn: true,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Up to `length` of its last bytes.
    pub fn tail(&self, length: u64) -> io::Result<Vec<u8>> {
        if self.stream.is_some() {
            return Ok(Vec::new());
        }
        let file = File::open(&self.path)?;
        let end = file.metadata()?.len();
        let mut tail = vec![0; end.min(length) as usize];
        file.read_exact_at(&mut tail, end.saturating_sub(length))?;
        Ok(tail)
    }

    /// With `is_last`, it waits for no rotation.
    pub fn append(&mut self, now: Time, lines: &[u8], is_last: bool) -> Appended {
        match self.reopen(now, is_last) {
            Ok(Some(file)) => self.write(&file, lines),
            outcome => Appended { length: 0, fault: outcome.err() },
        }
    }

    /// `None` during a rotation.
    fn reopen(&mut self, now: Time, is_last: bool) -> io::Result<Option<File>> {
        if let Some(stream) = &self.stream {
            return stream.try_clone().map(Some);
        }
        let is_over =
            |since: Option<Time>, wait| is_last || since.is_some_and(|since| now - since >= wait);
        let creates = is_over(self.missing_since, CREATION_DELAY);
        let mut file = match open(&self.path, creates) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !creates => {
                self.missing_since.get_or_insert(now);
                return Ok(None);
            }
            outcome => outcome?,
        };
        self.missing_since = None;
        if lease(&file, libc::F_WRLCK) {
            self.shared_since = None;
        } else {
            // A reader such as `tail -f` does no harm. To tell it from a writer, we must not be one
            // ourselves.
            drop(file);
            self.shared_since = has_writer(&self.path).then(|| self.shared_since.unwrap_or(now));
            if self.shared_since.is_some() && !is_over(self.shared_since, COPY_TIMEOUT) {
                return Ok(None);
            }
            file = open(&self.path, true)?;
        }
        let opened = file.metadata()?;
        let is_in_place = fs::metadata(&self.path)
            .is_ok_and(|it| (it.dev(), it.ino()) == (opened.dev(), opened.ino()));
        Ok(is_in_place.then_some(file))
    }

    fn write(&mut self, mut file: &File, lines: &[u8]) -> Appended {
        if self.may_be_torn
            && ends_within_line(file)
            && let Err(fault) = file.write_all(b"\n")
        {
            return Appended { length: 0, fault: Some(fault) };
        }
        self.may_be_torn = false;
        let mut written = 0;
        let fault = loop {
            match file.write(&lines[written..]) {
                Ok(length) if written + length == lines.len() => {
                    return Appended { length: lines.len(), fault: None };
                }
                Ok(0) => break io::ErrorKind::WriteZero.into(),
                Ok(length) => written += length,
                Err(fault) => break fault,
            }
        };
        let whole =
            lines[..written].iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        if whole < written {
            let torn = (written - whole) as u64;
            self.may_be_torn =
                file.metadata().and_then(|it| file.set_len(it.len().saturating_sub(torn))).is_err();
        }
        Appended { length: whole, fault: Some(fault) }
    }
}
