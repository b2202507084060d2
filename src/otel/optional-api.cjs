// A `require` inside `try` is the one form of an optional import that is synchronous and that bundlers understand.
exports.requireApi = () => {
  try {
    return { api: require('@opentelemetry/api') };
  } catch (error) {
    return { error };
  }
};
