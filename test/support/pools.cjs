exports.poolAt = (url) =>
  url.startsWith('postgres')
    ? new (require('pg').Pool)({ connectionString: url }).on('error', () => undefined)
    : require('mysql2').createPool(url).promise();
