//! Errors and warnings that point at the source.

use crate::SourceFile;
use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use std::{fmt, sync::Arc};
use steadyd_policy::Error;
use steadyd_proto::Escaped;

/// More would only scroll the first ones away.
pub(crate) const MAX_FINDINGS: usize = 200;
/// A longer line is not quoted.
const MAX_QUOTED_LINE: usize = 2000;

/// Everything that is wrong with a file, or everything doubtful. Prints as rustc does.
#[derive(Debug, Clone)]
pub struct Report {
    source: Arc<SourceFile>,
    findings: Vec<Error>,
    kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Errors,
    Warnings,
    /// One error about the file as a whole.
    Unreadable,
}

impl Report {
    pub(crate) fn new(source: Arc<SourceFile>, mut findings: Vec<Error>, kind: Kind) -> Report {
        findings.sort_by_key(|finding| finding.span.start);
        Report { source, findings, kind }
    }

    pub(crate) fn about_file(name: &str, why: String) -> Report {
        Report::new(
            Arc::new(SourceFile::new(name, "")),
            vec![Error::new(0..0, why)],
            Kind::Unreadable,
        )
    }

    /// Whether there is nothing to report.
    pub fn is_empty(&self) -> bool {
        self.findings.is_empty()
    }

    /// One line for each finding, for logs: `file:line:column: cause; fix`.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.findings.iter().map(|finding| {
            let name = Escaped(self.source.file_at(finding.span.start).name());
            if self.kind == Kind::Unreadable {
                return format!("{name} {}", finding.message);
            }
            let (line, column) = self.source.position(finding.span.start);
            let help = finding.help.as_ref().map(|help| format!("; {help}")).unwrap_or_default();
            format!("{name}:{line}:{column}: {}{help}", finding.message)
        })
    }

    fn group<'a>(&'a self, finding: &'a Error) -> Group<'a> {
        let level = if self.kind == Kind::Warnings { Level::WARNING } else { Level::ERROR };
        let title = level.primary_title(&finding.message);
        let file = self.source.file_at(finding.span.start);
        let text = file.text();
        let name = file.name();
        let (number, line) = file.line(finding.span.start - file.start);
        let group = if line.len() > MAX_QUOTED_LINE
            || text[line.clone()].bytes().all(|byte| byte == b'*')
        {
            let (_, column) = self.source.position(finding.span.start);
            title.element(Origin::path(name).line(number).char_column(column))
        } else {
            let within = |at: usize| {
                text.floor_char_boundary(at.saturating_sub(file.start).clamp(line.start, line.end))
                    - line.start
            };
            let mark =
                AnnotationKind::Primary.span(within(finding.span.start)..within(finding.span.end));
            title.element(
                Snippet::source(&text[line.clone()]).line_start(number).path(name).annotation(mark),
            )
        };
        group.elements(finding.help.iter().map(|help| Level::HELP.message(help)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.kind == Kind::Unreadable {
            return self.lines().try_for_each(|line| writeln!(f, "error: {line}"));
        }
        for finding in &self.findings {
            writeln!(f, "{}\n", Renderer::plain().render(&[self.group(finding)]))?;
        }
        if self.findings.len() >= MAX_FINDINGS {
            writeln!(f, "note: only the first {MAX_FINDINGS} are shown")?;
        }
        Ok(())
    }
}

impl std::error::Error for Report {}
