const { BlindIndex } = require('nestjs-gdpr/typeorm');

exports.Pupil = require('./entity.cjs').pupilWith({ ...require('nestjs-gdpr/core'), BlindIndex });
