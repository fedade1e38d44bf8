//! Each page's `sh test` blocks run as one script, after its `file=NAME` blocks are saved. The lines of its
//! `text output` blocks must be among what the script prints.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{BINARY, Service, TOKEN};

fn pages() -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .chain([root.join("README.md")])
        .collect()
}

fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_examples_run_and_print_what_the_pages_say() {
    let mut pages_run = 0;
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        let blocks: Vec<_> = text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')).collect();
        let of_kind =
            |kind: &str| blocks.iter().filter(|(tag, _)| *tag == kind).map(|(_, body)| *body).collect::<String>();
        if of_kind("sh test").is_empty() {
            continue;
        }
        let service = Service::start();
        for (name, body) in blocks.iter().filter_map(|(tag, body)| Some((tag.split_once("file=")?.1, body))) {
            std::fs::write(service.path(name), body).unwrap();
        }
        let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", &of_kind("sh test")]).current_dir(&service.dir).env_clear();
        bash.envs(service.command().get_envs().filter_map(|(name, value)| Some((name, value?))));
        let output = bash
            .envs([("PATH", &*path), ("RELAYMETER_URL", &service.url), ("RELAYMETER_TOKEN", TOKEN)])
            .output()
            .unwrap();
        let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "{}: {errors}\n{printed}", page.display());
        for line in of_kind("text output").lines() {
            assert!(
                squeezed(&printed).contains(&squeezed(line)),
                "{} did not print {line:?}:\n{printed}",
                page.display()
            );
        }
        pages_run += 1;
    }
    assert!(pages_run >= 6, "{pages_run} pages have examples");
}

#[test]
fn links_lead_to_files_and_headings_that_exist() {
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0))
            .filter(|link| !link.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            // In a link to a test, the heading is the test's name.
            let is_heading = |line: &str| match line.strip_prefix('#') {
                Some(title) => {
                    title.trim_start_matches(['#', ' ']).to_lowercase().replace(',', "").replace(' ', "-") == heading
                }
                None => line.contains(&format!("fn {heading}(")),
            };
            let found = target.exists()
                && (heading.is_empty() || std::fs::read_to_string(&target).unwrap().lines().any(is_heading));
            assert!(found, "{} links to {link}", page.display());
        }
    }
}
