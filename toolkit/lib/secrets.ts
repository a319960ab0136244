// How `backup` and `import` tell a secret, which they move only when told to.

export const SECRET_FILE = /(^|\/)([^/]*\.(env|pem|key)|\.env\.[^/]*|\.netrc|id_(rsa|ed25519))$/;

/** In JSON: a word that names a secret, or a URL with a password or a query. */
export const SECRET_TEXT = /token|secret|passw|api.?key|:\/\/[^/"]*@|:\/\/[^"]*\?/i;
