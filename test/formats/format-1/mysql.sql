SET time_zone='+00:00';
CREATE TABLE `account` (
  `id` int(11) NOT NULL,
  `balance` int(11) NOT NULL,
  `note` text DEFAULT NULL,
  `price` decimal(8,2) DEFAULT NULL,
  `ratio` double DEFAULT NULL,
  `seen` timestamp(6) NULL DEFAULT NULL,
  `raw` blob DEFAULT NULL,
  `flags` bit(4) DEFAULT NULL,
  `absent` text DEFAULT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
INSERT INTO `account` VALUES
(0,100,'ñ \"q\"',12.50,0.1,'2024-03-31 02:30:00.000900',0x01FF,0x05,NULL),
(6,101,'ñ \"q\"',12.50,0.1,'2024-03-31 02:30:00.000900',0x01FF,0x05,NULL),
(8,1,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE TABLE `entente_markers` (
  `marker` varbinary(255) NOT NULL,
  `outcome` varchar(9) NOT NULL,
  `note` longtext DEFAULT NULL,
  PRIMARY KEY (`marker`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
INSERT INTO `entente_markers` VALUES
(0x3238353361376536613836332D3131357138622D392E3433303030353137,'committed',NULL);
CREATE TABLE `entente_ticket` (
  `id` int(11) NOT NULL,
  `ticket` bigint(20) NOT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
INSERT INTO `entente_ticket` VALUES
(1,0);
