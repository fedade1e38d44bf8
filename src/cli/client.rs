//! Finding the service and calling its API.

use std::io::Write;
use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;
use url::Url;

use super::failure::Exit;
use super::settings::{ADDRESS_FILE, ADMIN_TOKEN_FILE, Settings, local_url, read_line};
use crate::net::{Network, Networks, Reach, describe};
use crate::secret::Secret;

/// A little over the service's own limit on a request.
const REPLY_DEADLINE: Duration = Duration::from_secs(70);

#[derive(clap::Args)]
#[command(next_help_heading = "Service and output")]
pub struct Remote {
    /// The service's address [default: the one in the data folder]
    #[arg(long, env = "RELAYMETER_URL", global = true)]
    url: Option<String>,
    /// An API token [default: the admin token in the data folder]
    #[arg(long, env = "RELAYMETER_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub settings: Settings,
}

pub struct Client {
    network: Network,
    base: Url,
    token: Secret,
    pub json: bool,
}

impl Remote {
    pub fn has_url(&self) -> bool {
        self.url.as_ref().is_some_and(|url| !url.trim().is_empty())
    }

    pub fn connect(&self) -> anyhow::Result<Client> {
        let config = self.settings.load()?;
        let given =
            |value: &Option<String>| value.as_deref().map(str::trim).filter(|text| !text.is_empty()).map(str::to_owned);
        let read_url = |text: &str| {
            let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
            url.ok_or_else(|| Exit::BadInput.because("--url must look like http://127.0.0.1:8080"))
        };
        let local =
            read_url(&read_line(&config.data_dir.join(ADDRESS_FILE)).unwrap_or_else(|| local_url(config.listen)))?;
        let base = given(&self.url).map_or(Ok(local.clone()), |text| read_url(&text))?;
        let token_file = config.data_dir.join(ADMIN_TOKEN_FILE);
        let token = match given(&self.token) {
            Some(token) => Secret::new(token),
            None if base.origin() != local.origin() => {
                return Err(
                    Exit::Denied.because("another address needs its own token; give --token or RELAYMETER_TOKEN")
                );
            }
            None => config.admin_token.clone().or(read_line(&token_file).map(Secret::new)).ok_or_else(|| {
                let mend = "give --token, RELAYMETER_TOKEN or the service's --data-dir";
                Exit::Denied.because(format!("cannot read a token from {}; {mend}", token_file.display()))
            })?,
        };
        let network = Networks::new(config.ca_file.as_deref())?.within(Reach::Anywhere);
        Ok(Client { network, base, token, json: self.json })
    }
}

impl Client {
    /// `path` holds the segments after `/v1`. They are escaped, so an id cannot name another route.
    pub fn request(&self, method: Method, path: &[&str]) -> anyhow::Result<RequestBuilder> {
        if path.iter().any(|segment| ["", ".", ".."].contains(segment)) {
            return Err(Exit::BadInput.because("an id cannot be empty or only dots"));
        }
        let url = self.url(&[&["v1"], path].concat());
        Ok(self.network.request(method, &url).map_err(anyhow::Error::msg)?.bearer_auth(self.token.expose()))
    }

    pub fn url(&self, path: &[&str]) -> Url {
        let mut url = self.base.clone();
        url.path_segments_mut().map(|mut segments| _ = segments.pop_if_empty().extend(path)).ok();
        url
    }

    /// Turns a problem document into an error.
    pub async fn open(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        tokio::time::timeout(REPLY_DEADLINE, self.open_patiently(request))
            .await
            .map_err(|_| self.unreachable("no answer"))?
    }

    /// With no deadline, for an upload.
    pub async fn open_patiently(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response = request.send().await.map_err(|error| self.unreachable(&describe(error)))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = response.json().await.unwrap_or_default();
        let foreign = || format!("{} answered HTTP {status}; is it a relaymeter service?", self.origin());
        Err(Exit::of_status(status.as_u16()).because(problem["detail"].as_str().map_or_else(foreign, str::to_owned)))
    }

    pub async fn bytes(&self, request: RequestBuilder) -> anyhow::Result<bytes::Bytes> {
        self.open(request.timeout(REPLY_DEADLINE))
            .await?
            .bytes()
            .await
            .map_err(|error| self.unreachable(&describe(error)))
    }

    /// An empty reply is null.
    pub async fn fetch(&self, request: RequestBuilder) -> anyhow::Result<Value> {
        let body = self.bytes(request).await?;
        let parsed = if body.is_empty() { Ok(Value::Null) } else { serde_json::from_slice(&body) };
        parsed.map_err(|_| self.unreachable("its answer is not JSON"))
    }

    pub async fn get(&self, path: &[&str]) -> anyhow::Result<Value> {
        self.get_with(path, &[]).await
    }

    /// Options with no value are left out.
    pub async fn get_with(&self, path: &[&str], options: &[(&str, Option<String>)]) -> anyhow::Result<Value> {
        self.fetch(self.request(Method::GET, path)?.query(options)).await
    }

    /// A null body is none.
    pub async fn send(&self, method: Method, path: &[&str], body: Value) -> anyhow::Result<Value> {
        let request = self.request(method, path)?;
        self.fetch(if body.is_null() { request } else { request.json(&body) }).await
    }

    /// Deletes what the path names, and says so.
    pub async fn delete(&self, path: &[&str]) -> anyhow::Result<()> {
        self.send(Method::DELETE, path, Value::Null).await?;
        let id = path[path.len() - 1];
        self.show(&serde_json::json!({"id": id, "deleted": true}), |_| writeln!(std::io::stdout(), "Deleted {id}."))
    }

    /// Every page of a list.
    pub async fn list(&self, path: &[&str], options: &[(&str, Option<String>)]) -> anyhow::Result<Vec<Value>> {
        let (mut all, mut cursor) = (Vec::new(), None);
        loop {
            let page = self.get_with(path, &[options, &[("cursor", cursor)]].concat()).await?;
            all.extend_from_slice(items(&page["items"]));
            if page["next"].is_null() {
                return Ok(all);
            }
            cursor = Some(text(&page["next"]));
        }
    }

    /// The named account, or else the token's own, or else `default`.
    pub async fn account(&self, named: Option<&str>) -> anyhow::Result<Value> {
        let own = if named.is_none() { self.get(&["me"]).await? } else { Value::Null };
        self.get(&["accounts", named.or(own["account"].as_str()).unwrap_or(crate::store::accounts::DEFAULT_ACCOUNT)])
            .await
    }

    /// Prints the value as JSON if that was asked for, and otherwise as `for_people` does.
    pub fn show(&self, value: &Value, for_people: impl FnOnce(&Value) -> std::io::Result<()>) -> anyhow::Result<()> {
        Ok(if self.json { writeln!(std::io::stdout(), "{value:#}") } else { for_people(value) }?)
    }

    fn origin(&self) -> String {
        self.base.origin().ascii_serialization()
    }

    fn unreachable(&self, cause: &str) -> anyhow::Error {
        Exit::Unavailable.because(format!("cannot reach the service at {}: {cause}", self.origin()))
    }
}

/// A value as a table shows it. Null is empty.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.to_owned(),
        other => other.to_string(),
    }
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Drops an object's nulls, which a patch would read as removals.
pub fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    object
}
