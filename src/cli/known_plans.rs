//! The plans that a command can price with: the shipped ones, files, and those that a running service has been sent.

use std::path::Path;
use std::sync::Arc;

use super::client::{Remote, text};
use super::failure::Exit;
use crate::billing::plan::{Catalog, Plan};
use crate::input::check_id;
use crate::node::plans::{Files, Plans, read_plan_file};

/// A plan's name, or a file, which may build on the plans beside it. The service is asked only if it has to be.
pub async fn find_plan(name_or_file: &str, remote: &Remote) -> anyhow::Result<Arc<Plan>> {
    let path = Path::new(name_or_file);
    if !name_or_file.contains('/') && !name_or_file.ends_with(".toml") {
        let folder = remote.settings.load()?.plans_dir();
        if let Some(plan) = Plans::load(&folder)?.with(&[]).ok().and_then(|local| local.get(name_or_file).ok().cloned())
        {
            return Ok(plan);
        }
        let (catalog, unasked) = all_plans(remote).await?;
        let uploaded =
            unasked.map_or(", or uploaded".to_owned(), |cause| format!("; uploaded ones are unknown: {cause}"));
        let refusal = |invalid| format!("{invalid}. Those are shipped or in {}{uploaded}", folder.display());
        return catalog.get(name_or_file).cloned().map_err(|invalid| Exit::BadInput.because(refusal(invalid)));
    }
    let (stem, text) = read_plan_file(path)?;
    let name = if check_id("", &stem).is_ok() { stem } else { "custom".to_owned() };
    let own = [(name.clone(), text)];
    let folder = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let catalog = match Catalog::with(own.clone())
        .or_else(|error| Plans::load(folder).ok().and_then(|beside| beside.with(&own).ok()).ok_or(error))
    {
        Ok(catalog) => catalog,
        Err(error) => match services_plans(remote).await {
            Ok(files) => Catalog::with(files.into_iter().chain(own))?,
            Err(_) => return Err(error.into()),
        },
    };
    Ok(catalog.get(&name)?.clone())
}

/// With why the service's own are not among them, if they are not.
pub async fn all_plans(remote: &Remote) -> anyhow::Result<(Catalog, Option<anyhow::Error>)> {
    let local = Plans::load(&remote.settings.load()?.plans_dir())?;
    Ok(match services_plans(remote).await {
        Ok(files) => (local.with(&files)?, None),
        Err(cause) => (local.with(&[])?, Some(cause)),
    })
}

async fn services_plans(remote: &Remote) -> anyhow::Result<Files> {
    let plans = remote.connect()?.list(&["plans"], &[("bases", Some("true".to_owned()))]).await?;
    Ok(plans.iter().map(|plan| (text(&plan["name"]), text(&plan["toml"]))).collect())
}
