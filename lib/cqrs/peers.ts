import { requireInstalled } from '../core/peers';

for (const peer of ['@nestjs/common', '@nestjs/cqrs']) requireInstalled(peer, 'nestjs-gdpr/cqrs');
