//! The flags that adapt a sign-in to a server, for tools and third parties alike.

use std::collections::BTreeMap;

use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct SignInOptions {
    /// Bind the tokens to a key that the agent never has, and refuse any that is not bound
    #[arg(long)]
    pub dpop: bool,
    /// Leave PKCE out, for a client with a secret at a server that refuses it
    #[arg(long)]
    pub no_pkce: bool,
    /// Add this to the authorization request, as in access_type=offline; NAME= leaves one out
    #[arg(long, value_name = "NAME=VALUE", value_parser = parameter)]
    authorization_parameter: Vec<(String, String)>,
    /// Likewise for token requests
    #[arg(long, value_name = "NAME=VALUE", value_parser = parameter)]
    token_parameter: Vec<(String, String)>,
}

impl SignInOptions {
    /// The API's fields. Those that were not given are null.
    pub fn fields(&self) -> Value {
        let map = |pairs: &[(String, String)]| {
            (!pairs.is_empty()).then(|| BTreeMap::from_iter(pairs.to_vec()))
        };
        json!({
            "dpop": self.dpop.then_some(true),
            "pkce": self.no_pkce.then_some(false),
            "authorization_parameters": map(&self.authorization_parameter),
            "token_parameters": map(&self.token_parameter),
        })
    }
}

fn parameter(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}
